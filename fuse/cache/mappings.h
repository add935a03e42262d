/*
 * mappings.h: makes stores through a shared mapping follow the locks of the process that makes
 * them.
 *
 * The kernel tells a daemon of neither mmap() nor a store, and keeps dirty pages for half a minute.
 * So at each call for a lock, we have it write back and drop the pages of the files that the caller
 * maps. It writes whole pages, which would undo what another mount has stored beside ours under
 * another lock. So for a file that is locked in parts we keep a twin of each page as the kernel got
 * it, and write only the bytes that differ. Until another mount changes the file, the twins also
 * serve the reads that bring the dropped pages back.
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

/* Call before a close() that may end the thread's locks on that file. */
void mappings_before_close(struct mappings *mappings, pid_t thread, uint64_t ino);

/* For a daemon that ends under running programs. */
void mappings_write_back_all(struct mappings *mappings, uint64_t deadline_ns);

/* Is it known to be mapped by a locker? */
bool mappings_follow_locks(struct mappings *mappings, uint64_t ino);

/* client_read() for the kernel's cache. */
int mappings_read(struct mappings *mappings, struct handle *handle, uint64_t offset, size_t size,
                  GBytes **out);

/* A write has put these bytes into the kernel's pages. */
void mappings_note_write(struct mappings *mappings, uint64_t ino, uint64_t offset,
                         struct span data);
/* A truncation or a hole has cleared them from this offset up to that one. */
void mappings_note_zeros(struct mappings *mappings, uint64_t ino, uint64_t from, uint64_t to);
/* The file has changed, and the pages have not. */
void mappings_outdate_pages(struct mappings *mappings, uint64_t ino);

/* client_write() of pages that were stored into. */
int mappings_write_back(struct mappings *mappings, struct handle *handle, uint64_t offset,
                        struct span data);
