/* span.h: a borrowed run of bytes, and big-endian numbers for keys that must sort. */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct span {
    const uint8_t *data;
    size_t size;
};

static inline struct span span_of(const void *data, size_t size)
{
    return (struct span){data, size};
}

static inline struct span span_of_text(const char *text)
{
    return span_of(text, strlen(text));
}

/* NULL gives the empty span. */
static inline struct span span_of_bytes(GBytes *bytes)
{
    gsize size = 0;
    const void *data = bytes ? g_bytes_get_data(bytes, &size) : NULL;
    return span_of(data, size);
}

/* Orders by unsigned bytes, a prefix first: the order of the key-value store. */
static inline int span_compare(struct span a, struct span b)
{
    size_t common = MIN(a.size, b.size);
    int order = common ? memcmp(a.data, b.data, common) : 0;
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

static inline bool span_equal(struct span a, struct span b)
{
    return a.size == b.size && span_compare(a, b) == 0;
}

static inline void put_big_endian(uint8_t *to, uint64_t value, size_t width)
{
    for (size_t i = 0; i < width; i++)
        to[i] = (uint8_t)(value >> (8 * (width - 1 - i)));
}

static inline uint64_t get_big_endian(const uint8_t *from, size_t width)
{
    uint64_t value = 0;
    for (size_t i = 0; i < width; i++)
        value = value << 8 | from[i];
    return value;
}

/* For a GHashTable whose keys point at 64-bit numbers. g_int64_hash() keeps only the low half, in
 * which inode numbers and slice ids hardly differ. */
static inline guint hash_number(gconstpointer number)
{
    return (guint)(*(const uint64_t *)number * UINT64_C(0x9e3779b97f4a7c15) >> 32);
}

/* Visits a key and its value, both valid for the call alone. Returns whether to go on. */
typedef bool scan_visitor(void *context, struct span key, struct span value);
