/* message.h: packing and unpacking of any protobuf message. */
#pragma once
#include <protobuf-c/protobuf-c.h>

#include "base/arena.h"
#include "base/span.h"

GBytes *message_pack(const void *message);

/* Returns NULL if the bytes are no such message. An embedded message that was left out is NULL. */
void *message_unpack(const ProtobufCMessageDescriptor *type, struct span packed);

/* The same, but takes the memory that it uses from *room_bytes. If that is too little, it leaves 0
 * there and gives NULL: two bytes of a message can stand for hundreds. */
void *message_unpack_within(size_t *room_bytes, const ProtobufCMessageDescriptor *type,
                            struct span packed);

/* The same, in memory that ends with the arena. */
void *message_unpack_in(struct arena *arena, const ProtobufCMessageDescriptor *type,
                        struct span packed);

/* Packs it behind eight bytes of XXH3, big-endian. */
GBytes *message_seal(const void *message);

/* Gives the packed message within such bytes, or returns false if they are damaged. */
bool message_unseal(struct span sealed, struct span *packed);

void *message_copy(const void *message);

/* For what unpack or copy returned, or NULL. Pointers in it must still be its own. */
void message_free(void *message);

static inline void message_cleanup(void *variable)
{
    message_free(*(void **)variable);
}

/* autofree_message(Pb__Inode) inode = ...; is freed at the end of its scope. */
#define autofree_message(type) __attribute__((cleanup(message_cleanup))) type *

static inline struct span span_of_field(ProtobufCBinaryData field)
{
    return span_of(field.data, field.len);
}

/* The field borrows the span's bytes. */
static inline ProtobufCBinaryData field_of_span(struct span span)
{
    return (ProtobufCBinaryData){span.size, (uint8_t *)span.data};
}
