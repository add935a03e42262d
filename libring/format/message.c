#include "format/message.h"

#include <stdlib.h>

#include "base/checksum.h"

#define CHECKSUM_BYTES 8
#define MALLOC_OVERHEAD_BYTES 32

GBytes *message_pack(const void *message)
{
    uint8_t *packed = g_malloc(protobuf_c_message_get_packed_size(message) + 1);
    size_t size = protobuf_c_message_pack(message, packed);
    return g_bytes_new_take(packed, size);
}

/* protobuf-c takes a field numbered 0 if its tag is padded, but cannot read what it packs of it. */
static bool has_field_zero(const ProtobufCMessage *message)
{
    for (unsigned i = 0; i < message->n_unknown_fields; i++)
        if (!message->unknown_fields[i].tag)
            return true;
    for (unsigned i = 0; i < message->descriptor->n_fields; i++) {
        const ProtobufCFieldDescriptor *field = &message->descriptor->fields[i];
        if (field->type != PROTOBUF_C_TYPE_MESSAGE)
            continue;
        ProtobufCMessage *const *inner = G_STRUCT_MEMBER_P(message, field->offset);
        size_t count = 1;
        if (field->label == PROTOBUF_C_LABEL_REPEATED) {
            count = G_STRUCT_MEMBER(size_t, message, field->quantifier_offset);
            inner = G_STRUCT_MEMBER(ProtobufCMessage **, message, field->offset);
        } else if (field->flags & PROTOBUF_C_FIELD_FLAG_ONEOF) {
            count = G_STRUCT_MEMBER(uint32_t, message, field->quantifier_offset) == field->id;
        }
        for (size_t n = 0; n < count; n++)
            if (inner[n] && has_field_zero(inner[n]))
                return true;
    }
    return false;
}

static void *unpack(const ProtobufCMessageDescriptor *type, ProtobufCAllocator *allocator,
                    struct span packed)
{
    ProtobufCMessage *message =
        protobuf_c_message_unpack(type, allocator, packed.size, packed.data);
    if (!message || !has_field_zero(message))
        return message;
    protobuf_c_message_free_unpacked(message, allocator);
    return NULL;
}

static void *allocate(void *arena, size_t size)
{
    return arena_alloc(arena, size);
}

static void release(void *arena, void *piece)
{
    arena_release(arena, piece);
}

void *message_unpack_in(struct arena *arena, const ProtobufCMessageDescriptor *type,
                        struct span packed)
{
    ProtobufCAllocator allocator = {allocate, release, arena};
    return unpack(type, &allocator, packed);
}

void *message_unpack(const ProtobufCMessageDescriptor *type, struct span packed)
{
    return unpack(type, NULL, packed);
}

static void *allocate_within(void *context, size_t size)
{
    size_t *room_bytes = context;
    *room_bytes -= MIN(*room_bytes, size + MALLOC_OVERHEAD_BYTES);
    return *room_bytes ? malloc(size) : NULL;
}

static void release_within(void *context, void *piece)
{
    free(piece);
}

void *message_unpack_within(size_t *room_bytes, const ProtobufCMessageDescriptor *type,
                            struct span packed)
{
    ProtobufCAllocator allocator = {allocate_within, release_within, room_bytes};
    return unpack(type, &allocator, packed);
}

GBytes *message_seal(const void *message)
{
    uint8_t *sealed = g_malloc(CHECKSUM_BYTES + protobuf_c_message_get_packed_size(message));
    size_t size = protobuf_c_message_pack(message, sealed + CHECKSUM_BYTES);
    put_big_endian(sealed, checksum(sealed + CHECKSUM_BYTES, size), CHECKSUM_BYTES);
    return g_bytes_new_take(sealed, CHECKSUM_BYTES + size);
}

bool message_unseal(struct span sealed, struct span *packed)
{
    if (sealed.size < CHECKSUM_BYTES)
        return false;
    *packed = span_of(sealed.data + CHECKSUM_BYTES, sealed.size - CHECKSUM_BYTES);
    return get_big_endian(sealed.data, CHECKSUM_BYTES) == checksum(packed->data, packed->size);
}

void *message_copy(const void *message)
{
    g_autoptr(GBytes) packed = message_pack(message);
    const ProtobufCMessage *base = message;
    void *copy = message_unpack(base->descriptor, span_of_bytes(packed));
    g_assert(copy);
    return copy;
}

void message_free(void *message)
{
    if (message)
        protobuf_c_message_free_unpacked(message, NULL);
}
