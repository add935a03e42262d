#include "format/keys.h"

static void append_number(struct key *key, uint64_t number, size_t width)
{
    put_big_endian(key->bytes + key->size, number, width);
    key->size += width;
}

static void start(struct key *key, enum key_kind kind, uint64_t id, unsigned subkind)
{
    key->size = 0;
    append_number(key, kind, 1);
    append_number(key, id, 8);
    append_number(key, subkind, 1);
}

struct key key_plain(enum key_kind kind, uint64_t id, enum key_subkind subkind)
{
    struct key key;
    start(&key, kind, id, subkind);
    append_number(&key, 0, KEY_VERSION_BYTES);
    return key;
}

struct key key_numbered(enum key_kind kind, uint64_t id, enum key_subkind subkind, uint64_t number)
{
    struct key key;
    start(&key, kind, id, subkind);
    append_number(&key, number, 8);
    append_number(&key, 0, KEY_VERSION_BYTES);
    return key;
}

struct key key_named(uint64_t ino, enum key_subkind subkind, uint64_t number, struct span name)
{
    g_assert(name.size <= NAME_BYTES_MAX);
    struct key key;
    start(&key, KEY_INODE, ino, subkind);
    append_number(&key, number, 8);
    if (name.size)
        memcpy(key.bytes + key.size, name.data, name.size);
    key.size += name.size;
    append_number(&key, 0, KEY_VERSION_BYTES);
    return key;
}

struct key key_kind_start(enum key_kind kind)
{
    return (struct key){.size = 1, .bytes = {kind}};
}

struct key key_kind_end(enum key_kind kind)
{
    return (struct key){.size = 1, .bytes = {kind + 1}};
}

struct key key_subkind_end(enum key_kind kind, uint64_t id, enum key_subkind subkind)
{
    struct key key;
    start(&key, kind, id, subkind + 1);
    return key;
}

bool key_parse(struct span key, struct key_fields *out)
{
    *out = (struct key_fields){0};
    if (key.size < KEY_PREFIX_BYTES + KEY_VERSION_BYTES || key.size > KEY_BYTES_MAX)
        return false;
    const uint8_t *fields = key.data + KEY_PREFIX_BYTES;
    size_t size = key.size - KEY_PREFIX_BYTES - KEY_VERSION_BYTES;
    if (size > 0 && size < 8)
        return false;

    out->kind = key.data[0];
    out->id = get_big_endian(key.data + 1, 8);
    out->subkind = key.data[9];
    out->version = (uint32_t)get_big_endian(fields + size, KEY_VERSION_BYTES);
    if (size) {
        out->number = get_big_endian(fields, 8);
        out->name = span_of(fields + 8, size - 8);
    }
    return true;
}

struct key key_copy(struct span bytes)
{
    struct key key = {.size = MIN(bytes.size, KEY_BYTES_MAX)};
    if (key.size)
        memcpy(key.bytes, bytes.data, key.size);
    return key;
}
