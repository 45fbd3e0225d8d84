"""The stages of a loop. A sample passes through them one way:

    inputs -> setpoint -> law (PID, relay test or manual) -> output -> destination

The guard sees all of them and has the last word. Only a `Feedback` flows the other way. No stage knows the loop that
it is part of, and a cascade is one loop's destination that is another's source of setpoints.
"""
