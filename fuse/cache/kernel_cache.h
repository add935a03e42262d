/*
 * kernel_cache.h: keeps the kernel's names, attributes and pages under the client's leases. It
 * remembers what the kernel may still use, so that a recall of anything else costs nothing.
 */
#pragma once
#include "fuse/mount.h"
#include "host/host.h"

struct kernel_cache *kernel_cache_create(struct host *host, struct fuse_session *session,
                                         struct mount *mount);
/* After env_stop(), and after the unmount, which frees threads that the kernel holds up. */
void kernel_cache_destroy(struct kernel_cache *cache);

/* Says that the kernel can expire a name without removing it. If not, a recall outwaits it. */
void kernel_cache_allow_expiry(struct kernel_cache *cache);

/* For struct client_cache_above, whose context is the mount. */
void kernel_cache_drop_name(void *mount, uint64_t directory, struct span name, uint64_t until_ns);
void kernel_cache_drop_inode(void *mount, uint64_t ino, bool pages_too, uint64_t until_ns);
void kernel_cache_note_recall(void *mount, uint64_t key);

/* These give what to tell the kernel, which must be done before the next wait. */
struct fuse_entry_param kernel_cache_give_entry(struct kernel_cache *cache, uint64_t directory,
                                                struct span name, const struct client_entry *entry);
double kernel_cache_give_attr(struct kernel_cache *cache, const struct client_attr *attr);

/* 0 if the kernel may have the directory's attributes. Any other number stays the same only for as
 * long as the kernel is not given them to keep. */
uint64_t kernel_cache_uncached_spell(struct kernel_cache *cache, uint64_t directory);

/* The kernel opens FIFOs and devices by itself, so one that is in use may be freed once it has no
 * name. Gives its last attributes, or false for any other inode. */
bool kernel_cache_last_of_special(struct kernel_cache *cache, uint64_t ino, struct stat *out);

/* The kernel takes back so many of the entries that led to this inode. */
void kernel_cache_forget(struct kernel_cache *cache, uint64_t ino, uint64_t lookups);

struct kernel_name {
    uint64_t directory;
    struct span name;
    uint64_t leased_until_ns;
};

/* A call on this mount has removed the name, or renamed it. The second waits only on a kernel that
 * cannot expire names. */
void kernel_cache_removed(struct kernel_cache *cache, uint64_t directory, struct span name);
void kernel_cache_renamed(struct kernel_cache *cache, const struct kernel_name *from,
                          const struct kernel_name *to, bool exchanged);

/* Makes the kernel ask for the attributes again. Does not wait. Returns whether it was told. */
bool kernel_cache_drop_attr(struct kernel_cache *cache, uint64_t ino);

/* Has the kernel write back the file's dirty pages and drop all. Gives 0 or a wait's error. */
int kernel_cache_drop_pages(struct kernel_cache *cache, uint64_t ino, uint64_t deadline_ns);

/* These grow at least each time that the inode is recalled, and that the client finds the pages of
 * an open file to be out of date. */
uint64_t kernel_cache_recalls_of(const struct kernel_cache *cache, uint64_t ino);
uint64_t kernel_cache_outdatings_of(const struct kernel_cache *cache, uint64_t ino);

/* Waits until no thread is held up in the kernel. Requests must be answered meanwhile. */
void kernel_cache_drain(struct kernel_cache *cache);
