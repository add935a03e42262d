/* records.h: reads and writes that several floors make alike. */
#pragma once
#include "metaserver/partition/op.h"

/* Decoded records, which are the op's. */
struct records {
    size_t count;
    struct record {
        uint64_t id, number; /* of its key */
        void *message;
    } * at;
};

/* Loads up to `limit` records of this type, from <= key < to. */
int records_load(struct op *op, struct key from, struct key to,
                 const ProtobufCMessageDescriptor *type, size_t limit, struct records *out);

/* A partition's counter (enum key_number), which starts at 0. */
int number_load(struct op *op, enum key_number number, uint64_t *out);
void number_save(struct op *op, enum key_number number, uint64_t value);
/* Reads it outside an op. Leaves *out alone if it was never saved. */
int number_read(struct term *term, enum key_number number, uint64_t *out);

/* Calls any partition, and waits for a few seconds at most. `reply` may be NULL. */
int remote_call(struct engine *engine, const struct rpc_method *method, uint32_t partition,
                const void *body, rpc_reply *reply);
/* Gives a copy, to be freed with message_free(). */
int remote_get_inode(struct engine *engine, uint64_t ino, Pb__Inode **out);
