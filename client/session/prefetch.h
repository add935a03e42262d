/*
 * prefetch.h: fetches a directory's attributes and small files ahead of a program that asks for one
 * name after another. It only fills the cache, under the usual leases.
 */
#pragma once
#include "client/session/dirents.h"
#include "client/session/session.h"

struct prefetch *prefetch_create(void); /* free it with g_free() */

/* Says that something in the directory was not cached, and took a request. Does not wait. */
void prefetch_note_miss(struct client *client, uint64_t directory);

/* Says that a file with inline bytes or few extents was opened. For a while, listings bring those.
 */
void prefetch_note_small_open(struct client *client);

/* Notes a look ahead along the path with this hash, and says whether there has just been one. */
bool prefetch_repeats_path(struct client *client, uint64_t path_hash);

/* ---- For an open directory too ---- */

#define DIRENT_PAGE_ENTRIES 512

struct dirent_page {
    GPtrArray *records; /* of struct dirent_record */
    bool at_end;
    uint64_t parent;
};

static inline const struct dirent_record *record_at(const GPtrArray *records, size_t index)
{
    return records->pdata[index];
}

/* Asks for the entries after the cookie, and caches what comes with them. */
int prefetch_page(struct client *client, uint64_t directory, uint64_t after_cookie, bool with_attrs,
                  struct dirent_page *page);
/* Caches those of the records' inodes that live in other partitions than the directory. */
void prefetch_foreign_inodes(struct client *client, uint64_t directory, const GPtrArray *records);
