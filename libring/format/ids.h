/* ids.h: what inode numbers, slice ids, lease keys and listing cookies are made of. */
#pragma once
#include "base/checksum.h"
#include "base/span.h"

#define ROOT_INO 1

/* An inode number or a slice id: a counter above 16 bits that name its partition. */
static inline uint64_t id_make(uint32_t partition, uint64_t counter)
{
    return counter << 16 | partition;
}

static inline uint32_t id_partition(uint64_t id)
{
    return id & 0xffff;
}

/* A *handed* inode number is picked by another partition, its *source*. The counter is this, plus
 * the source's serial number times the number of partitions, plus the source. */
#define HANDED_COUNTER_FIRST (UINT64_C(1) << 46)

static inline bool id_is_handed(uint64_t ino)
{
    return ino >> 16 >= HANDED_COUNTER_FIRST;
}

static inline uint32_t id_source(uint64_t handed, uint32_t partitions)
{
    return (uint32_t)(((handed >> 16) - HANDED_COUNTER_FIRST) % partitions);
}

/* Order pointers to 64-bit numbers; the second is for a GTree whose keys are such pointers. */
static inline int ids_compare(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static inline int compare_numbers(const void *left, const void *right, void *unused)
{
    return ids_compare(left, right);
}

static inline int ids_by_partition(const void *a, const void *b, void *unused)
{
    int order = (int)id_partition(*(const uint64_t *)a) - (int)id_partition(*(const uint64_t *)b);
    return order ? order : ids_compare(a, b);
}

/* Of any length. */
static inline bool name_is_valid(struct span name)
{
    return name.size && !memchr(name.data, '/', name.size) && !memchr(name.data, 0, name.size) &&
           !span_equal(name, span_of_text(".")) && !span_equal(name, span_of_text(".."));
}

/* A path's hash is chained from its names, from 0 for the root. */
static inline uint64_t path_hash_extend(uint64_t parent_hash, struct span name)
{
    return checksum_seeded(name.data, name.size, parent_hash);
}

/* Partitions are equal ranges of the hash space. */
static inline uint32_t path_hash_partition(uint64_t hash, uint32_t partitions)
{
    return (uint32_t)((hash >> 32) * partitions >> 32);
}

/* The cookies of "." and "..". A listing starts after cookie 0. */
enum { COOKIE_DOT = 1, COOKIE_DOT_DOT = 2 };

/* A name's place in its directory's listing: 63 bits. */
static inline uint64_t name_cookie(uint64_t directory, struct span name)
{
    return MAX(checksum_seeded(name.data, name.size, directory) >> 1, COOKIE_DOT_DOT + 1);
}

/* Covers what one name of a directory leads to, or its absence. XXH3 merely adds its seed to a
 * short input, so with the bare number as the seed, like names in like directories would collide.
 */
static inline uint64_t lease_key_name(uint64_t directory, struct span name)
{
    uint8_t number[8];
    put_big_endian(number, directory, sizeof number);
    return checksum_seeded(name.data, name.size, checksum(number, sizeof number));
}

/* Covers an inode's attributes, xattrs, extents and inline content. */
static inline uint64_t lease_key_inode(uint64_t ino)
{
    return lease_key_name(ino, span_of_text("/inode"));
}

/* Covers a directory's inode but for what a change of its entries changes: its times, its version
 * and its counts of links and entries. */
static inline uint64_t lease_key_rights(uint64_t directory)
{
    return lease_key_name(directory, span_of_text("/rights"));
}

/* Covers the whole set of a directory's entries. */
static inline uint64_t lease_key_listing(uint64_t directory)
{
    return lease_key_name(directory, span_of_text("/listing"));
}
