/*
 * errands.h: work that an op leaves for later. An errand is a key (format/keys.h), so it outlives a
 * failover, and is there exactly if the op took effect. A patrol runs it, at least once.
 */
#pragma once

#include "metaserver/partition/op.h"
#include "metaserver/partition/patrol.h"

/* Stages the errand, and has its patrol come. `message` may be NULL. */
void errand_add(struct op *op, enum errand errand, uint64_t major, uint64_t minor,
                const void *message);
void errand_remove(struct op *op, enum errand errand, uint64_t major, uint64_t minor);
/* Has the patrol visit the op's partition, if the op takes effect. */
void errand_summon(struct op *op, struct patrol *patrol);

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
/* The same for the errands of one kind whose major number is 0, from a minor number on. */
int errands_load(struct op *op, enum errand errand, uint64_t from_minor,
                 const ProtobufCMessageDescriptor *type, size_t limit, struct records *out);

/* A partition's counter (enum key_number), which starts at 0. */
int number_load(struct op *op, enum key_number number, uint64_t *out);
void number_save(struct op *op, enum key_number number, uint64_t value);

/* Calls a partition, and waits for a few seconds at most. `reply` may be NULL. */
int errand_call(struct engine *engine, const struct rpc_method *method, uint32_t partition,
                const void *body, rpc_reply *reply);
/* Gives a copy, to be freed with message_free(). */
int errand_get_inode(struct engine *engine, uint64_t ino, Pb__Inode **out);

/* What a visitor returns after this result. */
static inline bool errand_again(int error)
{
    return error && error != -ERR_NOT_PRIMARY && error != -ECANCELED;
}

/* Lets one fiber at a time through. All zeros is free. */
struct turns {
    bool taken;
    struct waitq waiting;
};

int turn_take(struct env *env, struct turns *turns);
void turn_end(struct turns *turns);
