/* Many Modbus TCP devices on loopback, each of which takes its time to answer. Linux only.
 *
 *     slow_devices COUNT MICROSECONDS
 *
 * It prints their ports on one line, and ends when its standard input does. Every register reads as 400, and every
 * write of registers is acknowledged. A request has to arrive in one piece, as it does on loopback.
 */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <time.h>
#include <unistd.h>

#define QUEUE 8192
#define LISTENER (1u << 31)
#define VALUE 400

static struct reply {
    long long due;
    int fd, size;
    unsigned char frame[260];
} queue[QUEUE]; /* the delay is the same for all, so they fall due in order */
static unsigned head, tail;

static long long microseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

static void watch(int poller, int fd, unsigned mark) {
    struct epoll_event event = {EPOLLIN, {.u32 = fd | mark}};
    if (fd < 0 || epoll_ctl(poller, EPOLL_CTL_ADD, fd, &event)) {
        perror("slow_devices");
        exit(1);
    }
}

static void take_request(int fd, long delay) {
    struct reply *reply = &queue[tail % QUEUE];
    unsigned char *frame = reply->frame;
    if (read(fd, frame, sizeof reply->frame) < 12) {
        for (unsigned n = head; n != tail; n++)
            if (queue[n % QUEUE].fd == fd) queue[n % QUEUE].fd = -1;
        close(fd);
        return;
    }
    reply->size = 12;
    if (frame[7] == 3 || frame[7] == 4) {
        int count = frame[11] < 125 ? frame[11] : 125;
        frame[8] = 2 * count;
        for (int n = 0; n < count; n++) frame[9 + 2 * n] = VALUE >> 8, frame[10 + 2 * n] = VALUE & 255;
        reply->size = 9 + 2 * count;
    }
    frame[5] = reply->size - 6;
    reply->fd = fd;
    reply->due = microseconds() + delay;
    tail++;
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fputs("usage: slow_devices COUNT MICROSECONDS\n", stderr);
        return 2;
    }
    int poller = epoll_create1(0), on = 1;
    watch(poller, STDIN_FILENO, 0);
    for (int n = atoi(argv[1]); n > 0; n--) {
        struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
        socklen_t size = sizeof address;
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        watch(poller, bind(fd, (void *)&address, size) || listen(fd, 4) ? -1 : fd, LISTENER);
        getsockname(fd, (void *)&address, &size);
        printf("%d ", ntohs(address.sin_port));
    }
    puts("");
    fflush(stdout);

    for (;;) {
        for (; head != tail && queue[head % QUEUE].due <= microseconds(); head++)
            send(queue[head % QUEUE].fd, queue[head % QUEUE].frame, queue[head % QUEUE].size, MSG_NOSIGNAL);
        long long left = head == tail ? 999999 : queue[head % QUEUE].due - microseconds();
        struct timeval wait = {0, left < 0 ? 0 : left < 999999 ? left : 999999};
        fd_set polled;
        FD_ZERO(&polled);
        FD_SET(poller, &polled);
        select(poller + 1, &polled, NULL, NULL, &wait); /* epoll's own time-out counts in milliseconds */
        struct epoll_event events[64];
        for (int n = 0, count = epoll_wait(poller, events, 64, 0); n < count; n++) {
            unsigned fd = events[n].data.u32;
            if (fd == STDIN_FILENO) return 0;
            if (fd & LISTENER) watch(poller, accept(fd & ~LISTENER, NULL, NULL), 0);
            else take_request(fd, atol(argv[2]));
        }
    }
}
