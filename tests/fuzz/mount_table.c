/* The text of /proc/PID/mountinfo, whose paths any user can choose. */
#include <stdint.h>
#include <sys/sysmacros.h>

#include "fuse/proc/mount_table.c" // NOLINT(bugprone-suspicious-include): the daemon is no library

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup(size ? (const char *)data : "", size);
    g_ptr_array_unref(mount_table_covered(text, makedev(0, 7)));
    return 0;
}
