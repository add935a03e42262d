#include "metaserver/partition/records.h"

#include <errno.h>

#include "format/namespace.h"
#include "metaserver/partition/term.h"

#define CALL_TIMEOUT_NS SECONDS(5)

struct loading {
    struct op *op;
    const ProtobufCMessageDescriptor *type;
    size_t limit;
    GArray *found;
    int error;
};

static bool load_one(void *context, struct span key, struct span value)
{
    struct loading *loading = context;
    struct key_fields fields;
    key_parse(key, &fields);
    struct record record = {fields.id, fields.number, op_unpack(loading->op, loading->type, value)};
    if (!record.message)
        loading->error = -EIO;
    g_array_append_val(loading->found, record);
    return loading->found->len < loading->limit;
}

int records_load(struct op *op, struct key from, struct key to,
                 const ProtobufCMessageDescriptor *type, size_t limit, struct records *out)
{
    g_autoptr(GArray) found = g_array_new(FALSE, FALSE, sizeof(struct record));
    struct loading loading = {op, type, limit, found};
    int error = op_scan(op, &from, &to, load_one, &loading);
    *out = (struct records){0};
    if (error || loading.error)
        return error ? error : loading.error;
    out->count = found->len;
    out->at = (void *)op_copy(op, span_of(found->data, found->len * sizeof *out->at)).data;
    return 0;
}

int number_load(struct op *op, enum key_number number, uint64_t *out)
{
    struct key key = key_record(KEY_NUMBER, number);
    struct span stored;
    int error = op_get(op, &key, &stored);
    *out = 0;
    if (error)
        return error == -ENOENT ? 0 : error;
    if (stored.size != sizeof *out)
        return -EIO;
    *out = get_big_endian(stored.data, sizeof *out);
    return 0;
}

int number_read(struct term *term, enum key_number number, uint64_t *out)
{
    struct key key = key_record(KEY_NUMBER, number);
    g_autoptr(GBytes) stored = NULL;
    int error = partition_get(term->partition, key_span(&key), &stored);
    if (error)
        return error == -ENOENT ? 0 : error;
    if (g_bytes_get_size(stored) != sizeof *out)
        return -EIO;
    *out = get_big_endian(span_of_bytes(stored).data, sizeof *out);
    return 0;
}

void number_save(struct op *op, enum key_number number, uint64_t value)
{
    uint8_t stored[sizeof value];
    put_big_endian(stored, value, sizeof stored);
    struct key key = key_record(KEY_NUMBER, number);
    op_put(op, &key, span_of(stored, sizeof stored));
}

int remote_call(struct engine *engine, const struct rpc_method *method, uint32_t partition,
                const void *body, rpc_reply *reply)
{
    return router_ask(engine->router, method, partition, body, CALL_TIMEOUT_NS, reply);
}

int remote_get_inode(struct engine *engine, uint64_t ino, Pb__Inode **out)
{
    return router_get_inode(engine->router, ino, CALL_TIMEOUT_NS, out);
}
