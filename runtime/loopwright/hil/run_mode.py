"""How a scenario is run: the values of `--way`."""

from enum import StrEnum


class RunMode(StrEnum):
    SIL = "sil"  # our loops on the simulated plants, in virtual time
    VIRTUAL_PLC = "virtual-plc"  # our control process in real time, with the plants behind Modbus TCP on loopback
    RIG = "rig"  # our control process in real time, through the links of a configuration
    PLANT = "plant"  # their controller, with us as the plants in real time
