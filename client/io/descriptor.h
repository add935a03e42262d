/* descriptor.h: results of system calls as negative errnos, and descriptors that close themselves.
 */
#pragma once
#include <errno.h>
#include <glib.h>
#include <unistd.h>

/* A descriptor or a negative errno. Declare as g_auto(descriptor). */
typedef int descriptor;

static inline void descriptor_close(int fd)
{
    if (fd >= 0)
        close(fd);
}

G_DEFINE_AUTO_CLEANUP_FREE_FUNC(descriptor, descriptor_close, -1)

static inline int result_of(long returned)
{
    return returned < 0 ? -errno : (int)returned;
}
