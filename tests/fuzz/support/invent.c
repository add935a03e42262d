#include "tests/fuzz/support/invent.h"

#define DEPTH_MAX 5
#define REPEATS_MAX 3

void inventor_init(struct inventor *inventor, struct span input)
{
    *inventor = (struct inventor){
        .input = input,
        .numbers = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .blobs = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
    };
}

void inventor_clear(struct inventor *inventor)
{
    arena_clear(&inventor->memory);
    g_array_unref(inventor->numbers);
    g_ptr_array_unref(inventor->blobs);
}

void inventor_know_number(struct inventor *inventor, uint64_t number)
{
    g_array_append_val(inventor->numbers, number);
}

void inventor_know_blob(struct inventor *inventor, struct span blob)
{
    g_ptr_array_add(inventor->blobs, g_bytes_new(blob.data, blob.size));
}

static struct span take(struct inventor *inventor, size_t size)
{
    struct span taken = span_of(inventor->input.data, MIN(size, inventor->input.size));
    inventor->input = span_of(taken.data + taken.size, inventor->input.size - taken.size);
    return taken;
}

uint8_t invent_byte(struct inventor *inventor)
{
    struct span taken = take(inventor, 1);
    return taken.size ? taken.data[0] : 0;
}

uint64_t invent_number(struct inventor *inventor)
{
    uint8_t choice = invent_byte(inventor);
    if (choice < 64)
        return choice < 32 ? 0 : choice % 8;
    if (choice < 208)
        return g_array_index(inventor->numbers, uint64_t, choice % inventor->numbers->len);
    if (choice < 240) /* a power of two, or just below one */
        return (UINT64_C(2) << invent_byte(inventor) % 64) - choice % 4;
    struct span bytes = take(inventor, 1 + choice % 8);
    return get_big_endian(bytes.data, bytes.size);
}

struct span invent_blob(struct inventor *inventor)
{
    uint8_t choice = invent_byte(inventor);
    if (choice < 192)
        return span_of_bytes(inventor->blobs->pdata[choice % inventor->blobs->len]);
    if (choice < 248)
        return take(inventor, choice - 192);
    size_t size = ((size_t)256 << 2 * (choice % 4)) * 4 + choice / 4 % 2;
    return span_of(memset(arena_alloc(&inventor->memory, size), 'x', size), size);
}

static void *invent_nested(struct inventor *inventor, const ProtobufCMessageDescriptor *type,
                           unsigned depth);

/* Returns the size of the value. */
static size_t invent_value(struct inventor *inventor, const ProtobufCFieldDescriptor *field,
                           unsigned depth, void *out)
{
    switch (field->type) {
    case PROTOBUF_C_TYPE_MESSAGE:
        *(void **)out = invent_nested(inventor, field->descriptor, depth + 1);
        return sizeof(void *);
    case PROTOBUF_C_TYPE_BYTES:
        *(ProtobufCBinaryData *)out = field_of_span(invent_blob(inventor));
        return sizeof(ProtobufCBinaryData);
    case PROTOBUF_C_TYPE_STRING: {
        struct span blob = invent_blob(inventor);
        char *text = memset(arena_alloc(&inventor->memory, blob.size + 1), 0, blob.size + 1);
        *(char **)out = blob.size ? memcpy(text, blob.data, blob.size) : text;
        return sizeof(char *);
    }
    case PROTOBUF_C_TYPE_BOOL:
        *(protobuf_c_boolean *)out = invent_byte(inventor) & 1;
        return sizeof(protobuf_c_boolean);
    case PROTOBUF_C_TYPE_INT64:
    case PROTOBUF_C_TYPE_SINT64:
    case PROTOBUF_C_TYPE_UINT64:
    case PROTOBUF_C_TYPE_FIXED64:
    case PROTOBUF_C_TYPE_SFIXED64:
    case PROTOBUF_C_TYPE_DOUBLE:
        *(uint64_t *)out = invent_number(inventor);
        return sizeof(uint64_t);
    default:
        *(uint32_t *)out = (uint32_t)invent_number(inventor);
        return sizeof(uint32_t);
    }
}

static void invent_field(struct inventor *inventor, const ProtobufCFieldDescriptor *field,
                         unsigned depth, uint8_t *message)
{
    void *member = message + field->offset, *quantifier = message + field->quantifier_offset;
    if (field->type == PROTOBUF_C_TYPE_MESSAGE && depth == DEPTH_MAX)
        return;
    if (field->label == PROTOBUF_C_LABEL_REPEATED) {
        size_t count = *(size_t *)quantifier = invent_byte(inventor) % (REPEATS_MAX + 1);
        uint8_t *next = *(void **)member =
            arena_alloc(&inventor->memory, REPEATS_MAX * sizeof(ProtobufCBinaryData));
        while (count--)
            next += invent_value(inventor, field, depth, next);
        return;
    }
    bool is_choice = field->flags & PROTOBUF_C_FIELD_FLAG_ONEOF;
    if ((is_choice || field->type == PROTOBUF_C_TYPE_MESSAGE) && !(invent_byte(inventor) & 1))
        return;
    if (is_choice)
        *(uint32_t *)quantifier = field->id;
    invent_value(inventor, field, depth, member);
}

static void *invent_nested(struct inventor *inventor, const ProtobufCMessageDescriptor *type,
                           unsigned depth)
{
    void *message = arena_alloc(&inventor->memory, type->sizeof_message);
    protobuf_c_message_init(type, message);
    for (unsigned i = 0; i < type->n_fields; i++)
        invent_field(inventor, &type->fields[i], depth, message);
    return message;
}

void *invent_message(struct inventor *inventor, const ProtobufCMessageDescriptor *type)
{
    return invent_nested(inventor, type, 0);
}
