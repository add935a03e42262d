/* dirents.h: the entries of a directory up to some cookie, in the order of a listing. */
#pragma once
#include "base/span.h"

#define COOKIE_END UINT64_MAX

struct dirent_record {
    uint64_t cookie, ino;
    uint32_t type;
    struct span name; /* within the record */
};

/* Free it with g_free(). */
struct dirent_record *dirent_record_create(uint64_t directory, struct span name, uint64_t ino,
                                           uint32_t type);

struct dirents {
    uint64_t directory;
    uint64_t known_through; /* the last cookie that it covers, or COOKIE_END */
    size_t bytes;
    GTree *tree;
};

struct dirents *dirents_create(uint64_t directory); /* covers nothing */
void dirents_destroy(struct dirents *dirents);

/* Adds, replaces or, with an `ino` of 0, removes. A name that it does not cover is ignored. */
void dirents_set(struct dirents *dirents, struct span name, uint64_t ino, uint32_t type);

bool dirents_rule_out(const struct dirents *dirents, struct span name);

/* Appends copies of about `limit` records after the cookie, never parting two of one cookie.
 * Returns whether the directory has no more. */
bool dirents_copy(const struct dirents *dirents, uint64_t after_cookie, size_t limit,
                  GPtrArray *out);
