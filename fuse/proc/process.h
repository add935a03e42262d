/*
 * process.h: the daemon's children, and what only /proc tells of a caller. A thread id is the
 * request's pid: 0 for a caller in a pid namespace that the daemon cannot see into.
 */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* fork(), or a negative errno. The child has `fd` as its standard input and no other descriptor,
 * blocks all signals, and may make only system calls. The parent's `fd` is closed. */
pid_t process_start(const char *name, int fd);
void process_stop(pid_t child); /* does nothing unless that is positive */

/* Requests have the numbers of our pid namespace, but /proc may be another's. */
bool process_ids_are_ours(void);

/* The text of that file of the thread's in /proc, or NULL. For g_free(). */
char *process_read(pid_t thread, const char *name);

/* The thread's process, or 0 if it has ended or cannot be seen. */
pid_t process_of(pid_t thread);
/* That process, if any, and then its ancestors, as pid_t. */
GArray *process_lineage(pid_t thread);

/* Has it one of these inodes of the device open? `inos` is of uint64_t. */
bool process_has_open(pid_t process, dev_t device, const GArray *inos, bool if_hidden);

/* Has the thread a signal pending that will end it? Also true if that cannot be seen. */
bool process_may_be_dying(pid_t thread);

/* Is it umount(8) or fusermount3? */
bool process_is_unmounter(pid_t thread);

/* Does it wait in the kernel for a lock or a disk, where no signal reaches it? */
bool process_is_blocked(pid_t thread);

bool process_is_ours(pid_t thread);

/* Those below may block on a process that waits for the daemon: call them off the loop. */

/* The inode numbers, as uint64_t, of the device's files that it has mapped shared and writable; or
 * NULL if that cannot be seen. */
GArray *process_mapped_files(pid_t thread, dev_t device);

/* Has the kernel learn the size of each file that it has open on the device. */
void process_refresh_sizes(pid_t thread, dev_t device);

/* The inode numbers, as uint64_t, of all processes' working directories on the device. */
GArray *process_working_directories(dev_t device);

/* ---- call.c: the system call in which a thread waits for us ---- */

/* What its kernel stack shows it to be doing. */
enum call_stage {
    CALL_UNKNOWN,
    CALL_CHECKS_WALK,   /* checking that it may search a directory on its path */
    CALL_CHECKS_OPEN,   /* checking rights in open(2), after the walk and before it has a file */
    CALL_CHECKS_OTHER,  /* checking any other rights */
    CALL_LOOKS_TO_OPEN, /* looking up the last name of open(2) */
};

enum call_stage call_stage_in(const char *stack);
enum call_stage call_stage_of(pid_t thread); /* takes CAP_SYS_ADMIN */

/* Where a call's first path would be, by the text of /proc/PID/syscall; or 0. */
uint64_t call_path_address(const char *text);

/* What may be the path that it has passed, or NULL. For g_free(). Call it off the loop. */
char *call_path_of(pid_t thread);

/* The end of the path from that name on, or NULL. It skips `top` if the path starts there. */
const char *call_path_from(const char *path, const char *top, const char *name);

/* ---- identity.c ---- */

/* Are these the ids with which the thread uses files? `status` may be NULL. */
bool identity_acts_as(const char *status, uint32_t uid, uint32_t gid);

uint64_t identity_capabilities(const char *status);

/* Both are for g_free(). The ranges of a uid_map or gid_map, which may be NULL, are pairs of a
 * first id, as we know it, and a count. */
uint32_t *identity_groups(const char *status, size_t *count);
uint32_t *identity_ranges(const char *map, size_t *count);

/* ---- mount_table.c ---- */

/* Gives the paths, from the filesystem's own root, on which something is mounted and to which no
 * writable mount of it leads. Lines that make no sense are skipped. */
GPtrArray *mount_table_covered(const char *text, dev_t device);
