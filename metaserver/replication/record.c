#include <errno.h>

#include "format/keys.h"
#include "metaserver/replication/tail.h"

struct filling {
    Pb__Record *fields;
    Pb__KeyChange *next;
};

static void add_change(void *context, struct span key, const struct span *value)
{
    struct filling *filling = context;
    Pb__KeyChange *change = filling->next++;
    pb__key_change__init(change);
    change->key = field_of_span(key);
    change->deleted = !value;
    if (value)
        change->value = field_of_span(*value);
    filling->fields->changes[filling->fields->n_changes++] = change;
}

Pb__Record record_head(uint32_t partition, Pb__RecordKind kind, uint64_t epoch, uint64_t position)
{
    Pb__Record head = PB__RECORD__INIT;
    head.partition = partition;
    head.kind = kind;
    head.epoch = epoch;
    head.position = position;
    return head;
}

void record_make(record *out, const Pb__Record *head, const struct overlay *changes)
{
    /* One allocation: the fields, the pointers to the changes, and the changes. */
    size_t count = changes ? overlay_count(changes) : 0;
    struct arena memory = {0};
    Pb__Record *fields =
        arena_alloc(&memory, sizeof *fields + count * (sizeof(void *) + sizeof(Pb__KeyChange)));
    *fields = *head;
    fields->changes = (Pb__KeyChange **)(fields + 1);
    struct filling filling = {fields, (Pb__KeyChange *)(fields->changes + count)};
    if (changes)
        overlay_each(changes, add_change, &filling);
    *out = (record){fields, message_pack(fields), memory};
}

static bool well_formed(const Pb__Record *fields)
{
    if (fields->partition >= PARTITIONS_MAX ||
        (unsigned)fields->kind > PB__RECORD_KIND__RECORD_WHOLE)
        return false;
    for (size_t i = 0; i < fields->n_changes; i++)
        if (fields->changes[i]->key.len > KEY_BYTES_MAX)
            return false;
    return true;
}

int record_unpack(record *out, struct span packed)
{
    struct arena memory = {0};
    Pb__Record *fields = message_unpack_in(&memory, &pb__record__descriptor, packed);
    if (!fields || !well_formed(fields)) {
        arena_clear(&memory);
        return -EBADMSG;
    }
    *out = (record){fields, g_bytes_new(packed.data, packed.size), memory};
    return 0;
}

void record_clear(record *entry)
{
    arena_clear(&entry->memory);
    g_clear_pointer(&entry->packed, g_bytes_unref);
    *entry = (record){0};
}
