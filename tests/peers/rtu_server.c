/* An RTU device that waits inside libmodbus, as most programs on that library do.
 *
 *     rtu_server SERIAL_PORT DEVICE_ID
 *
 * It prints a line when it is ready, and ends when the port goes.
 */
#include <errno.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    modbus_t *line = argc == 3 ? modbus_new_rtu(argv[1], 115200, 'N', 8, 1) : NULL;
    modbus_mapping_t *tables = modbus_mapping_new(256, 256, 256, 256);
    if (!line || !tables || modbus_set_slave(line, atoi(argv[2])) || modbus_connect(line)) {
        fputs("usage: rtu_server SERIAL_PORT DEVICE_ID\n", stderr);
        return 2;
    }
    puts("ready");
    fflush(stdout);
    for (;;) {
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        int length = modbus_receive(line, request);
        if (length > 0) modbus_reply(line, request, length, tables);
        if (length < 0 && (errno == EIO || errno == ECONNRESET)) return 0;
    }
}
