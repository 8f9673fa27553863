// A slow disk that needs no privileges: preloaded into a server by `cargo xtask bench slow-disk`.
//
// It acts while the server's folder holds a file named `slow-disk`, which has two words:
//   `rdb N`  writes to a snapshot's draft run at N bytes a second, or never end if N is 0
//   `aof 0`  syncs of the AOF never end
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static void delay(const char *kind, int fd, size_t bytes) {
    char link[32], path[4096] = "", named[4] = "";
    double rate = 0;
    int saved_errno = errno;
    FILE *rule = fopen("slow-disk", "r");
    if (rule) {
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        int applies = fscanf(rule, "%3s %lf", named, &rate) == 2 && !strcmp(named, kind) &&
                      readlink(link, path, sizeof path - 1) > 0 && strrchr(path, '/') &&
                      strstr(strrchr(path, '/'), kind);
        fclose(rule);
        if (applies && rate > 0) usleep(bytes / rate * 1e6);
        while (applies && rate == 0 && access("slow-disk", F_OK) == 0) usleep(10000);
    }
    errno = saved_errno;
}

ssize_t pwrite64(int fd, const void *bytes, size_t len, off64_t offset) {
    delay("rdb", fd, len);
    return syscall(SYS_pwrite64, fd, bytes, len, offset);
}

int fdatasync(int fd) {
    delay("aof", fd, 0);
    return syscall(SYS_fdatasync, fd);
}
