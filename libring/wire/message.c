#include "wire/message.h"

#include <stdlib.h>

#define MALLOC_OVERHEAD_BYTES 32

GBytes *message_pack(const void *message)
{
    uint8_t *packed = g_malloc(protobuf_c_message_get_packed_size(message) + 1);
    size_t size = protobuf_c_message_pack(message, packed);
    return g_bytes_new_take(packed, size);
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
    return protobuf_c_message_unpack(type, &allocator, packed.size, packed.data);
}

void *message_unpack(const ProtobufCMessageDescriptor *type, struct span packed)
{
    return protobuf_c_message_unpack(type, NULL, packed.size, packed.data);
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
    return protobuf_c_message_unpack(type, &allocator, packed.size, packed.data);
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
