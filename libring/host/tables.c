#include "host/tables.h"

#include <isa-l/crc.h>

#define TRAILER_BYTES 5 /* behind each block: how it is compressed, and its checksum */
#define FOOTER_BYTES 48
#define TABLE_MAGIC UINT64_C(0xdb4775248b80fb57)
#define EMPTY_BLOCK_BYTES (4 + TRAILER_BYTES)
#define KEY_SUFFIX_BYTES 8 /* LevelDB's sequence number */
#define INDEX_BYTES_MAX (64u << 20)
#define BOUND_BYTES 3 /* of a key in the list of tables; more might be misread */
#define KEY_END_BYTES 32

#define LOG_PAGE_BYTES 32768
#define LOG_HEADER_BYTES 7

enum { BLOCK_PLAIN, BLOCK_SNAPPY };
enum { LOG_FULL = 1, LOG_FIRST, LOG_MIDDLE, LOG_LAST };

/* ---- Numbers ---- */

static uint64_t get_little_endian(const uint8_t *from, size_t width)
{
    uint64_t value = 0;
    for (size_t i = 0; i < width; i++)
        value |= (uint64_t)from[i] << (8 * i);
    return value;
}

static void put_little_endian(uint8_t *to, uint64_t value, size_t width)
{
    for (size_t i = 0; i < width; i++)
        to[i] = (uint8_t)(value >> (8 * i));
}

static bool take(struct span *rest, uint64_t size, struct span *out)
{
    if (size > rest->size)
        return false;
    *out = span_of(rest->data, size);
    *rest = span_of(rest->data + size, rest->size - size);
    return true;
}

static bool take_fixed(struct span *rest, size_t width, uint64_t *out)
{
    struct span bytes;
    if (!take(rest, width, &bytes))
        return false;
    *out = get_little_endian(bytes.data, width);
    return true;
}

static bool take_varint(struct span *rest, uint64_t *out)
{
    *out = 0;
    uint64_t byte;
    for (unsigned shift = 0; shift < 63 && take_fixed(rest, 1, &byte); shift += 7) {
        *out |= (byte & 0x7f) << shift;
        if (byte < 0x80)
            return true;
    }
    return false;
}

/* CRC-32C, masked as LevelDB stores it. */
static uint32_t stored_crc(const uint8_t *data, size_t size)
{
    uint32_t crc = ~crc32_iscsi((uint8_t *)data, (int)size, UINT32_MAX);
    return (crc >> 15 | crc << 17) + 0xa282ead8;
}

/* ---- The list of tables ---- */

/* The first bytes of a quoted key. Unprintable ones are escaped, but quotes are not. */
static GByteArray *key_prefix(const char *text)
{
    GByteArray *prefix = g_byte_array_new();
    while (prefix->len < BOUND_BYTES && *text && *text != '\'') {
        bool escaped =
            g_str_has_prefix(text, "\\x") && g_ascii_isxdigit(text[2]) && g_ascii_isxdigit(text[3]);
        uint8_t byte = escaped ? g_ascii_xdigit_value(text[2]) * 16 + g_ascii_xdigit_value(text[3])
                               : (uint8_t)*text;
        g_byte_array_append(prefix, &byte, 1);
        text += escaped ? 4 : 1;
    }
    return prefix;
}

/* A key after all that have the prefix. */
static GBytes *end_of_prefix(GByteArray *prefix)
{
    while (prefix->len && prefix->data[prefix->len - 1] == 0xff)
        g_byte_array_set_size(prefix, prefix->len - 1);
    if (prefix->len) {
        prefix->data[prefix->len - 1]++;
    } else {
        g_byte_array_set_size(prefix, KEY_END_BYTES);
        memset(prefix->data, 0xff, KEY_END_BYTES);
    }
    return g_byte_array_free_to_bytes(prefix);
}

static void table_clear(void *argument)
{
    struct table *table = argument;
    g_bytes_unref(table->from);
    g_bytes_unref(table->to);
}

/* A line is like ` 17:123['first' @ 5 : 1 .. 'last' @ 9 : 1]`. */
GArray *tables_list(const char *text)
{
    static const char between[] = " .. '";
    GArray *tables = g_array_new(FALSE, FALSE, sizeof(struct table));
    g_array_set_clear_func(tables, table_clear);
    g_auto(GStrv) lines = g_strsplit(text, "\n", 0);
    for (char **line = lines; *line; line++) {
        char *rest;
        struct table table = {g_ascii_strtoull(*line, &rest, 10)};
        if (*rest != ':')
            continue;
        table.bytes = g_ascii_strtoull(rest + 1, &rest, 10);
        const char *last = strstr(rest, between);
        bool is_plain = last && !strstr(last + 1, between);
        table.from =
            g_byte_array_free_to_bytes(key_prefix(g_str_has_prefix(rest, "['") ? rest + 2 : ""));
        table.to = end_of_prefix(key_prefix(is_plain ? last + strlen(between) : ""));
        g_array_append_val(tables, table);
    }
    return tables;
}

/* ---- Tables ---- */

struct block {
    uint64_t offset, size; /* less its trailer */
};

static bool take_block(struct span *rest, struct span file, struct block *out)
{
    return take_varint(rest, &out->offset) && take_varint(rest, &out->size) &&
           out->offset <= file.size && out->size >= 4 && out->size < INT32_MAX &&
           out->size + TRAILER_BYTES <= file.size - out->offset;
}

static uint64_t block_end(struct block block)
{
    return block.offset + block.size + TRAILER_BYTES;
}

static bool block_is_sound(struct span file, struct block block)
{
    const uint8_t *at = file.data + block.offset;
    return stored_crc(at, block.size + 1) == get_little_endian(at + block.size + 1, 4);
}

/* Snappy's elements are literals, and copies of what lies some way back. */
static bool inflate_element(struct span *rest, GByteArray *out)
{
    uint64_t tag, back;
    struct span literal;
    if (!take_fixed(rest, 1, &tag))
        return false;
    uint64_t kind = tag & 3, length = tag >> 2;
    if (kind == 0) {
        if ((length >= 60 && !take_fixed(rest, length - 59, &length)) ||
            !take(rest, length + 1, &literal))
            return false;
        g_byte_array_append(out, literal.data, literal.size);
        return true;
    }
    if (!take_fixed(rest, kind == 3 ? 4 : kind, &back))
        return false;
    if (kind == 1)
        back |= length >> 3 << 8;
    length = kind == 1 ? (length & 7) + 4 : length + 1;
    guint at = out->len;
    if (!back || back > at)
        return false;
    g_byte_array_set_size(out, at + length);
    for (; at < out->len; at++)
        out->data[at] = out->data[at - back];
    return true;
}

static bool block_content(struct span file, struct block block, GByteArray *out)
{
    struct span rest = span_of(file.data + block.offset, block.size);
    uint8_t compression = rest.data[rest.size];
    uint64_t size;
    if (compression == BLOCK_PLAIN && rest.size <= INDEX_BYTES_MAX) {
        g_byte_array_append(out, rest.data, rest.size);
        return true;
    }
    if (compression != BLOCK_SNAPPY || !take_varint(&rest, &size) || size > INDEX_BYTES_MAX)
        return false;
    while (out->len < size)
        if (!inflate_element(&rest, out))
            return false;
    return true;
}

static void flaw_clear(void *argument)
{
    struct flaw *flaw = argument;
    g_bytes_unref(flaw->from);
    g_bytes_unref(flaw->to);
}

GArray *flaws_new(void)
{
    GArray *flaws = g_array_new(FALSE, FALSE, sizeof(struct flaw));
    g_array_set_clear_func(flaws, flaw_clear);
    return flaws;
}

static void add_flaw(GArray *flaws, struct flaw flaw, struct span from, struct span to)
{
    flaw.from = g_bytes_new(from.data, from.size);
    flaw.to = g_bytes_new(to.data, to.size);
    g_array_append_val(flaws, flaw);
}

static struct flaw flaw_in(const struct table *table, struct block block)
{
    return (struct flaw){table->number, block.offset, block.size + TRAILER_BYTES};
}

/*
 * The index has an entry for each block, under a key between that block's keys and the next one's.
 * Older versions of that very key may lie in the next. Gives where the last block ends.
 */
static bool check_blocks(const struct table *table, struct span file, struct span index,
                         GArray *flaws, uint64_t *end)
{
    uint64_t restarts = index.size < 4 ? 0 : get_little_endian(index.data + index.size - 4, 4);
    struct span rest;
    if (index.size < 4 + 4 * restarts || !take(&index, index.size - 4 - 4 * restarts, &rest))
        return false;

    struct span from = span_of_bytes(table->from), limit = span_of_bytes(table->to);
    for (*end = 0; rest.size;) {
        uint64_t shared, key_size, value_size;
        struct span key, value;
        struct block block;
        if (!take_varint(&rest, &shared) || shared || !take_varint(&rest, &key_size) ||
            !take_varint(&rest, &value_size) || key_size < KEY_SUFFIX_BYTES ||
            !take(&rest, key_size, &key) || !take(&rest, value_size, &value) ||
            !take_block(&value, file, &block) || block.offset != *end)
            return false;
        key.size -= KEY_SUFFIX_BYTES;
        if (!block_is_sound(file, block)) {
            g_autofree uint8_t *next = g_malloc0(key.size + 1);
            memcpy(next, key.data, key.size);
            struct span to = span_of(next, key.size + 1);
            add_flaw(flaws, flaw_in(table, block), from, span_compare(to, limit) < 0 ? to : limit);
        }
        from = key;
        *end = block_end(block);
    }
    return true;
}

/* The blocks of keys come first, then the filter, the block that names it, and the index. */
static bool check_through_index(const struct table *table, struct span file, GArray *flaws)
{
    if (file.size != table->bytes || file.size < FOOTER_BYTES ||
        get_little_endian(file.data + file.size - 8, 8) != TABLE_MAGIC)
        return false;
    struct span footer = span_of(file.data + file.size - FOOTER_BYTES, FOOTER_BYTES);
    struct block names, index;
    g_autoptr(GByteArray) entries = g_byte_array_new();
    uint64_t end;
    if (!take_block(&footer, file, &names) || !take_block(&footer, file, &index) ||
        block_end(names) != index.offset || !block_is_sound(file, index) ||
        !block_content(file, index, entries) ||
        !check_blocks(table, file, span_of(entries->data, entries->len), flaws, &end))
        return false;

    /* A table does without its filter, once nothing names that. */
    bool names_sound = block_is_sound(file, names);
    bool has_filter =
        end + TRAILER_BYTES <= names.offset && get_little_endian(file.data + names.offset, 4) != 0;
    if (!names_sound ||
        (has_filter &&
         !block_is_sound(file, (struct block){end, names.offset - end - TRAILER_BYTES})))
        add_flaw(flaws, flaw_in(table, names), span_of(NULL, 0), span_of(NULL, 0));
    return true;
}

void table_check(const struct table *table, struct span file, GArray *flaws)
{
    guint before = flaws->len;
    if (check_through_index(table, file, flaws))
        return;
    g_array_set_size(flaws, before);
    uint64_t bytes = MAX(table->bytes, 2 * EMPTY_BLOCK_BYTES + FOOTER_BYTES);
    add_flaw(flaws, (struct flaw){table->number, 0, bytes, true}, span_of_bytes(table->from),
             span_of_bytes(table->to));
}

/* Zeros are a plain block with no keys. */
static void seal_block(uint8_t *block, size_t bytes)
{
    put_little_endian(block + bytes - 4, stored_crc(block, bytes - 4), 4);
}

GBytes *flaw_patch(const struct flaw *flaw)
{
    uint8_t *patch = g_malloc0(flaw->bytes);
    if (flaw->whole) {
        static const uint8_t blocks[] = {0, 4, EMPTY_BLOCK_BYTES, 4};
        seal_block(patch, EMPTY_BLOCK_BYTES);
        seal_block(patch + EMPTY_BLOCK_BYTES, EMPTY_BLOCK_BYTES);
        memcpy(patch + flaw->bytes - FOOTER_BYTES, blocks, sizeof blocks);
        put_little_endian(patch + flaw->bytes - 8, TABLE_MAGIC, 8);
    } else {
        seal_block(patch, flaw->bytes);
    }
    return g_bytes_new_take(patch, flaw->bytes);
}

/* ---- Logs ---- */

size_t log_read(struct span file, log_visitor *visit, void *context)
{
    g_autoptr(GByteArray) record = g_byte_array_new();
    size_t intact = 0;
    bool within = false;
    for (size_t at = 0;;) {
        if (LOG_PAGE_BYTES - at % LOG_PAGE_BYTES < LOG_HEADER_BYTES)
            at += LOG_PAGE_BYTES - at % LOG_PAGE_BYTES;
        if (at + LOG_HEADER_BYTES > file.size)
            return intact;
        const uint8_t *header = file.data + at;
        size_t size = get_little_endian(header + 4, 2);
        uint8_t kind = header[6];
        at += LOG_HEADER_BYTES + size;
        if (at > file.size || stored_crc(header + 6, size + 1) != get_little_endian(header, 4) ||
            within != (kind == LOG_MIDDLE || kind == LOG_LAST))
            return intact;

        g_byte_array_append(record, header + LOG_HEADER_BYTES, size);
        within = kind == LOG_FIRST || kind == LOG_MIDDLE;
        if (within)
            continue;
        if (!visit(context, span_of(record->data, record->len)))
            return intact;
        g_byte_array_set_size(record, 0);
        intact = at;
    }
}
