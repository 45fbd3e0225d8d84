/* A plain register server on libmodbus, with every address of all four tables.
 *
 *     register_server PORT [SERIAL_PORT DEVICE_ID]
 *
 * It serves any number of TCP clients on loopback, and the same tables as an RTU device if a serial port is given.
 * It prints its TCP port when it is ready (PORT 0 picks one), and ends when its standard input does.
 */
#include <arpa/inet.h>
#include <errno.h>
#include <modbus.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <unistd.h>

#define ADDRESSES 65536

static void require(int ok, const char *what) {
    if (!ok) {
        fprintf(stderr, "%s: %s\n", what, modbus_strerror(errno));
        exit(1);
    }
}

static int answer(modbus_t *context, modbus_mapping_t *tables) {
    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    int length = modbus_receive(context, request);
    return length > 0 ? modbus_reply(context, request, length, tables) : length;
}

int main(int argc, char **argv) {
    require(argc == 2 || argc == 4, "usage: register_server PORT [SERIAL_PORT DEVICE_ID]");
    signal(SIGPIPE, SIG_IGN);
    modbus_mapping_t *tables = modbus_mapping_new(ADDRESSES, ADDRESSES, ADDRESSES, ADDRESSES);
    require(tables != NULL, "tables");
    /* Clients cannot write the two read-only tables, so those show the upper halves of the other two. */
    modbus_mapping_t view = *tables;
    view.tab_input_registers = tables->tab_registers + ADDRESSES / 2;
    view.tab_input_bits = tables->tab_bits + ADDRESSES / 2;
    view.nb_input_registers = view.nb_input_bits = ADDRESSES / 2;

    modbus_t *tcp = modbus_new_tcp("127.0.0.1", atoi(argv[1])), *rtu = NULL;
    int listener = modbus_tcp_listen(tcp, 16), line = -1, highest = listener;
    require(listener >= 0, "listen");
    fd_set watched;
    FD_ZERO(&watched);
    FD_SET(STDIN_FILENO, &watched);
    FD_SET(listener, &watched);
    if (argc == 4) {
        rtu = modbus_new_rtu(argv[2], 115200, 'N', 8, 1);
        require(rtu && modbus_set_slave(rtu, atoi(argv[3])) == 0 && modbus_connect(rtu) == 0, argv[2]);
        highest = line = modbus_get_socket(rtu);
        FD_SET(line, &watched);
    }
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    getsockname(listener, (struct sockaddr *)&address, &size);
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);

    for (;;) {
        fd_set ready = watched;
        if (select(highest + 1, &ready, NULL, NULL, NULL) < 0) continue;
        if (FD_ISSET(STDIN_FILENO, &ready)) return 0;
        for (int fd = highest; fd > STDERR_FILENO; fd--) {
            if (!FD_ISSET(fd, &ready)) continue;
            if (fd == listener) {
                int client = accept(listener, NULL, NULL), on = 1;
                if (client < 0) continue;
                setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
                FD_SET(client, &watched);
                if (client > highest) highest = client;
            } else if (fd == line) {
                if (answer(rtu, &view) < 0 && (errno == EIO || errno == ECONNRESET)) FD_CLR(fd, &watched);
            } else {
                modbus_set_socket(tcp, fd);
                if (answer(tcp, &view) < 0) {
                    close(fd);
                    FD_CLR(fd, &watched);
                }
            }
        }
    }
}
