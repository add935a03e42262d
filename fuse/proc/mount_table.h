/* mount_table.h: what the text of /proc/PID/mountinfo says of one filesystem. */
#pragma once
#include <glib.h>
#include <sys/types.h>

/* Gives the paths, from the filesystem's own root, on which something is mounted and to which no
 * writable mount of it leads. Lines that make no sense are skipped. */
GPtrArray *mount_table_covered(const char *text, dev_t device);
