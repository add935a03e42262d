/* call.c: what a thread that waits for the daemon has asked of the kernel. */
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/uio.h>

#include "client/io/descriptor.h"
#include "fuse/proc/process.h"

#define TEXT_BYTES 4096
#define PAGE_BYTES_MIN 4096
#define DESCRIPTORS_MAX (1 << 20)
#define SLEEP_TRIES 4
#define SLEEP_US 20

/* Quicker than process_read(), for what is read at every request. Empty if it cannot be read. */
static const char *read_briefly(pid_t thread, const char *name, char text[TEXT_BYTES])
{
    snprintf(text, TEXT_BYTES, "/proc/%d/%s", thread, name);
    g_auto(descriptor) fd = open(text, O_RDONLY | O_CLOEXEC);
    ssize_t size = fd < 0 ? 0 : read(fd, text, TEXT_BYTES - 1);
    text[MAX(size, 0)] = 0;
    return text;
}

/* ---- The stack ---- */

/* A line is "[<0>] function+0x1d/0x2a0", where a compiler may have put ".suffix" after the name. */
static bool has_frame(const char *stack, const char *function)
{
    size_t size = strlen(function);
    for (const char *at = stack; (at = strstr(at, "] ")); at += 2)
        if (strncmp(at + 2, function, size) == 0 && (at[2 + size] == '+' || at[2 + size] == '.'))
            return true;
    return false;
}

enum call_stage call_stage_in(const char *stack)
{
    /* Other openers, such as io_uring, may act under groups that /proc does not show. */
    if (has_frame(stack, "fuse_atomic_open"))
        return strstr(stack, "sys_open") || strstr(stack, "sys_creat") ? CALL_LOOKS_TO_OPEN
                                                                       : CALL_UNKNOWN;
    if (!has_frame(stack, "fuse_permission"))
        return CALL_UNKNOWN;
    if (has_frame(stack, "link_path_walk"))
        return CALL_CHECKS_WALK;
    return has_frame(stack, "path_openat") && !has_frame(stack, "may_open") ? CALL_CHECKS_OPEN
                                                                            : CALL_CHECKS_OTHER;
}

enum call_stage call_stage_of(pid_t thread)
{
    char text[TEXT_BYTES];
    return call_stage_in(read_briefly(thread, "stack", text));
}

/* ---- The path ---- */

/* The text has the call's number and then its arguments. A call takes a path either first, or after
 * a descriptor. */
uint64_t call_path_address(const char *text)
{
    char *rest = strchr(text, ' ');
    if (!rest || !g_ascii_isdigit(text[0]))
        return 0;
    uint64_t first = g_ascii_strtoull(rest, &rest, 16), second = g_ascii_strtoull(rest, NULL, 16);
    return (uint32_t)first == (uint32_t)AT_FDCWD || first < DESCRIPTORS_MAX ? second : first;
}

char *call_path_of(pid_t thread)
{
    /* It may not have gone to sleep yet. */
    char text[TEXT_BYTES];
    for (int i = 0; g_str_has_prefix(read_briefly(thread, "syscall", text), "running"); i++) {
        if (i == SLEEP_TRIES)
            return NULL;
        g_usleep(SLEEP_US << 2 * i);
    }
    /* It touches no page beyond the path's end: that may be of a file, and slow to come. */
    uintptr_t address = (uintptr_t)call_path_address(text);
    char path[PATH_MAX];
    for (size_t done = 0, size; address && done < PATH_MAX; done += size) {
        size = MIN(PAGE_BYTES_MIN - (address + done) % PAGE_BYTES_MIN, PATH_MAX - done);
        /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
        struct iovec to = {path + done, size}, from = {(void *)(address + done), size};
        if (process_vm_readv(thread, &to, 1, &from, 1, 0) != (ssize_t)size)
            break;
        if (memchr(path + done, 0, size))
            return g_strdup(path);
    }
    return NULL;
}

const char *call_path_from(const char *path, const char *top, const char *name)
{
    if (g_str_has_prefix(path, top) && path[strlen(top)] == '/')
        path += strlen(top);
    while (*(path += strspn(path, "/"))) {
        size_t size = strcspn(path, "/");
        if (size == strlen(name) && memcmp(path, name, size) == 0)
            return path;
        path += size;
    }
    return NULL;
}
