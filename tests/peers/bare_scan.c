/* The least that a scan can cost: libmodbus reads one input register and writes two holding registers.
 *
 *     bare_scan PORT SCANS
 *
 * It prints the median time of a scan in microseconds.
 */
#include <errno.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double microseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int argc, char **argv) {
    int scans = argc == 3 ? atoi(argv[2]) : 0;
    if (scans < 1) {
        fputs("usage: bare_scan PORT SCANS\n", stderr);
        return 2;
    }
    modbus_t *client = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
    double *times = calloc(scans, sizeof *times);
    int ok = client && times && modbus_set_response_timeout(client, 5, 0) == 0 && modbus_connect(client) == 0;
    uint16_t registers[2] = {0, 0};
    for (int scan = 0; ok && scan < scans; scan++) {
        double start = microseconds();
        ok = modbus_read_input_registers(client, 0, 1, registers) == 1 &&
             modbus_write_registers(client, 0, 2, registers) == 2;
        times[scan] = microseconds() - start;
    }
    if (!ok) {
        fprintf(stderr, "%s\n", modbus_strerror(errno));
        return 1;
    }
    qsort(times, scans, sizeof *times, ascending);
    printf("%.2f\n", times[scans / 2]);
    return 0;
}
