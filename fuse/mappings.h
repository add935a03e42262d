/*
 * mappings.h: makes stores through a shared mapping follow the locks on its file.
 *
 * The kernel tells a daemon of neither mmap() nor a store, and keeps dirty pages for half a minute.
 * So once a locker is seen to map the file, each call for a lock has the kernel write its pages
 * back and drop them. It writes whole pages, which would undo what another mount has stored beside
 * ours under another lock. So for a file that is locked in parts we keep a twin of each page as the
 * kernel got it, and write only the bytes that differ.
 */
#pragma once
#include "fuse/mount.h"
#include "host/host.h"

struct mappings *mappings_create(struct host *host, struct mount *mount);
void mappings_destroy(struct mappings *mappings);

/* For each handle that could be mapped for writing. */
void mappings_open(struct mappings *mappings, uint64_t ino);
void mappings_close(struct mappings *mappings, uint64_t ino);

/* client_setlock() for this thread. */
int mappings_setlock(struct mappings *mappings, pid_t thread, struct handle *handle,
                     const struct client_lock *lock, bool wait);

/* Is it known to be mapped by a locker? */
bool mappings_follow_locks(struct mappings *mappings, uint64_t ino);

/* The kernel's pages get these bytes: whole ones from a read of `size`, or parts from a write. */
void mappings_note_read(struct mappings *mappings, uint64_t ino, uint64_t offset, size_t size,
                        struct span data);
void mappings_note_write(struct mappings *mappings, uint64_t ino, uint64_t offset,
                         struct span data);
/* They change in some other way. */
void mappings_forget_pages(struct mappings *mappings, uint64_t ino);

/* client_write() of pages that were stored into. */
int mappings_write_back(struct mappings *mappings, struct handle *handle, uint64_t offset,
                        struct span data);
