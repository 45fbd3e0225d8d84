/* A PI controller on libmodbus, as a PLC would run it. Holding registers 0, 1 and 2 are its PV, setpoint and output,
 * in hundredths.
 *
 *     pi_controller KP TI client PORT     calls a server on loopback every 10 ms
 *     pi_controller KP TI server          serves on loopback, and prints its port
 *     pi_controller KP TI rtu PATH        is device 1 on a serial line, and prints a line once it listens
 */
#include <arpa/inet.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { PV, SETPOINT, OUTPUT, REGISTERS };

static double kp, ti;

static double clamp(double value) { return value < 0 ? 0 : value > 100 ? 100 : value; }

static void control(uint16_t *registers) {
    static double integral, before;
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    double now = clock.tv_sec + clock.tv_nsec / 1e9;
    double error = ((int16_t)registers[SETPOINT] - (int16_t)registers[PV]) / 100.0;
    if (before) integral = clamp(integral + kp / ti * error * (now - before));
    before = now;
    registers[OUTPUT] = (uint16_t)(100 * clamp(kp * error + integral) + 0.5);
}

static void call(int port) {
    modbus_t *link = modbus_new_tcp("127.0.0.1", port);
    modbus_set_response_timeout(link, 5, 0);
    for (uint16_t registers[REGISTERS];; usleep(10000)) {
        if (modbus_read_registers(link, PV, 2, registers) == 2) {
            control(registers);
            modbus_write_register(link, OUTPUT, registers[OUTPUT]);
        } else {
            modbus_close(link);
            modbus_connect(link);
        }
    }
}

static void answer(modbus_t *link) {
    modbus_mapping_t *memory = modbus_mapping_new(0, 0, REGISTERS, 0);
    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    fflush(stdout);
    modbus_set_byte_timeout(link, 5, 0);
    for (int length; (length = modbus_receive(link, request)) >= 0;) {
        if (length) modbus_reply(link, request, length, memory);
        control(memory->tab_registers);
    }
}

int main(int argc, char **argv) {
    if (argc < 4) return 2;
    kp = atof(argv[1]), ti = atof(argv[2]);
    if (argc == 5 && !strcmp(argv[3], "client")) {
        call(atoi(argv[4]));
    } else if (argc == 5 && !strcmp(argv[3], "rtu")) {
        modbus_t *link = modbus_new_rtu(argv[4], 115200, 'N', 8, 1);
        if (modbus_set_slave(link, 1) || modbus_connect(link)) return perror("rtu"), 1;
        puts("1");
        answer(link);
    } else {
        modbus_t *link = modbus_new_tcp("127.0.0.1", 0);
        int listener = modbus_tcp_listen(link, 1);
        struct sockaddr_in address;
        socklen_t size = sizeof address;
        if (listener < 0 || getsockname(listener, (struct sockaddr *)&address, &size)) return perror("listen"), 1;
        printf("%d\n", ntohs(address.sin_port));
        fflush(stdout);
        if (modbus_tcp_accept(link, &listener) >= 0) answer(link);
    }
    return 0;
}
