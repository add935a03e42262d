#include <errno.h>

#include "base/log.h"
#include "metaserver/partition/run.h"

#define LEASE_CHANGES_SEARCHED 32 /* more are indexed */

static struct run *run_of(struct op *op)
{
    return (struct run *)op;
}

void run_init(struct run *run, struct term *term, const Pb__Route *route, GBytes *data)
{
    *run = (struct run){
        .op = {.engine = term->engine, .partition = term->index, .route = route, .data = data},
        .term = term,
        .staged = overlay_create(),
        .lease_changes = g_array_new(FALSE, FALSE, sizeof(struct lease_change)),
        .marks = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .bases = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .on_submit = g_array_new(FALSE, FALSE, sizeof(struct callback)),
        .values = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
    };
}

void run_reset(struct run *run)
{
    g_ptr_array_set_size(run->values, 0);
    arena_clear(&run->memory);
    g_clear_pointer(&run->lease_places, g_hash_table_unref);
    g_array_set_size(run->lease_changes, 0);
    g_array_set_size(run->bases, 0);
    op_unstage(&run->op);
    g_clear_pointer(&run->found.reply, g_bytes_unref);
    run->found = (struct findings){0};
    const struct op old = run->op;
    run->op = (struct op){
        old.engine,
        old.partition,
        old.route,
        old.call,
        old.data,
        old.time_ns,
        .generation = UINT32_MAX,
        .spared = {old.route->client, old.route->own_leases, old.route->n_own_leases},
        .past_quotas = !old.call,
        .refusal = old.refusal,
    };
}

void run_destroy(struct run *run)
{
    run_reset(run);
    overlay_destroy(run->staged);
    g_array_unref(run->lease_changes);
    g_array_unref(run->marks);
    g_array_unref(run->bases);
    g_clear_pointer(&run->sought, g_array_unref);
    g_array_unref(run->on_submit);
    g_ptr_array_unref(run->values);
}

/* ---- Memory ---- */

struct arena *op_arena(struct op *op)
{
    return &run_of(op)->memory;
}

void *op_alloc(struct op *op, size_t size)
{
    return memset(arena_alloc(op_arena(op), size), 0, size);
}

void *op_new_message(struct op *op, const ProtobufCMessageDescriptor *type)
{
    void *message = arena_alloc(op_arena(op), type->sizeof_message);
    protobuf_c_message_init(type, message);
    return message;
}

struct span op_copy(struct op *op, struct span bytes)
{
    if (!bytes.size)
        return span_of(NULL, 0);
    void *copy = arena_alloc(&run_of(op)->memory, bytes.size);
    return span_of(memcpy(copy, bytes.data, bytes.size), bytes.size);
}

void *op_unpack(struct op *op, const ProtobufCMessageDescriptor *type, struct span packed)
{
    return message_unpack_in(&run_of(op)->memory, type, packed);
}

/* ---- Keys ---- */

static bool is_of_inode(const struct key *key)
{
    return key->size && key->bytes[0] == KEY_INODE;
}

int op_get(struct op *op, const struct key *key, struct span *out)
{
    struct run *run = run_of(op);
    if (op->route->snapshot && is_of_inode(key))
        return op->engine->hooks.history.get(op, key, out);
    enum overlay_answer staged = overlay_get(run->staged, key_span(key), out);
    if (staged == OVERLAY_DELETED)
        return -ENOENT;
    if (staged == OVERLAY_PUT) {
        *out = op_copy(op, *out);
        return 0;
    }

    return op_get_submitted(op, key, out);
}

int op_get_submitted(struct op *op, const struct key *key, struct span *out)
{
    GBytes *value;
    int error = partition_get(run_of(op)->term->partition, key_span(key), &value);
    if (error)
        return error;
    g_ptr_array_add(run_of(op)->values, value);
    *out = span_of_bytes(value);
    return 0;
}

int op_get_message(struct op *op, const struct key *key, const ProtobufCMessageDescriptor *type,
                   void *out)
{
    struct span packed;
    int error = op_get(op, key, &packed);
    if (error)
        return error;
    void *message = op_unpack(op, type, packed);
    if (!message) {
        log_error(op->engine->env, "partition %u holds a damaged %s record", op->partition,
                  type->short_name);
        return -EIO;
    }
    *(void **)out = message;
    return 0;
}

static int scan_partition(void *partition, struct span from, struct span to, scan_visitor *visit,
                          void *context)
{
    return partition_scan(partition, from, to, visit, context);
}

int op_scan(struct op *op, const struct key *from, const struct key *to, scan_visitor *visit,
            void *context)
{
    struct run *run = run_of(op);
    if (op->route->snapshot && is_of_inode(from))
        return op->engine->hooks.history.scan(op, from, to, visit, context);
    return overlay_scan(run->staged, scan_partition, run->term->partition, key_span(from),
                        key_span(to), visit, context);
}

uint32_t op_generation(struct op *op)
{
    return op->engine->hooks.history.generation(op);
}

bool op_has_staged(struct op *op, const struct key *key)
{
    struct span unused;
    return overlay_get(run_of(op)->staged, key_span(key), &unused) != OVERLAY_UNTOUCHED;
}

static void before_change(struct op *op, const struct key *key)
{
    if (!is_of_inode(key))
        return;
    op->changes_inodes = true;
    op_fail(op, op->engine->hooks.history.before_change(op, key));
}

void op_put(struct op *op, const struct key *key, struct span value)
{
    before_change(op, key);
    overlay_put(run_of(op)->staged, key_span(key), value);
}

void op_put_message(struct op *op, const struct key *key, const void *message)
{
    struct arena *memory = &run_of(op)->memory;
    uint8_t *packed = arena_alloc(memory, protobuf_c_message_get_packed_size(message));
    op_put(op, key, span_of(packed, protobuf_c_message_pack(message, packed)));
    arena_release(memory, packed);
}

void op_delete(struct op *op, const struct key *key)
{
    before_change(op, key);
    overlay_delete(run_of(op)->staged, key_span(key));
}

size_t op_staged_bytes(struct op *op)
{
    return overlay_bytes(run_of(op)->staged);
}

void op_fail(struct op *op, int error)
{
    if (!op->failure)
        op->failure = error;
}

void op_unstage(struct op *op)
{
    overlay_clear(run_of(op)->staged);
    g_array_set_size(run_of(op)->marks, 0);
    g_clear_pointer(&run_of(op)->recipe.packed, g_bytes_unref);
    g_array_set_size(run_of(op)->on_submit, 0);
    op->changes_inodes = false;
}

/* ---- The answer ---- */

void op_reply(struct op *op, const void *message)
{
    struct findings *found = &run_of(op)->found;
    g_clear_pointer(&found->reply, g_bytes_unref);
    found->reply = message_pack(message);
}

void op_need_disk(struct op *op)
{
    run_of(op)->found.needs_disk = true;
}

void op_on_submit(struct op *op, void (*function)(void *argument), void *argument)
{
    struct callback callback = {function, argument};
    g_array_append_val(run_of(op)->on_submit, callback);
}

/* ---- Leases ---- */

static struct lease_change *find_change(struct run *run, uint64_t key)
{
    struct lease_change *changes = (void *)run->lease_changes->data;
    guint count = run->lease_changes->len;
    if (count <= LEASE_CHANGES_SEARCHED) {
        for (guint i = 0; i < count; i++)
            if (changes[i].key == key)
                return &changes[i];
        return NULL;
    }
    if (!run->lease_places)
        run->lease_places = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    for (guint i = g_hash_table_size(run->lease_places); i < count; i++)
        g_hash_table_insert(run->lease_places, g_memdup2(&changes[i].key, sizeof key),
                            GUINT_TO_POINTER(i + 1));
    guint place = GPOINTER_TO_UINT(g_hash_table_lookup(run->lease_places, &key));
    return place ? &changes[place - 1] : NULL;
}

void op_changes(struct op *op, uint64_t lease_key)
{
    struct run *run = run_of(op);
    if (run->found.forced || find_change(run, lease_key))
        return;
    struct lease_change change = {.key = lease_key};
    for (size_t i = 0; i < op->spared.count; i++)
        if (op->spared.keys[i] == lease_key)
            change.spared_client = op->spared.client;
    g_array_append_val(run->lease_changes, change);
}

bool run_meets_leases(struct run *run)
{
    struct engine *engine = run->op.engine;
    return engine->hooks.leases.in_the_way(engine, (void *)run->lease_changes->data,
                                           run->lease_changes->len);
}

bool op_grant(struct op *op, uint64_t lease_key)
{
    struct run *run = run_of(op);
    /* A run that will be thrown away grants nothing, or the next would have to recall it. */
    if (!op->route->wants_leases || op->route->snapshot || run_meets_leases(run))
        return false;

    uint64_t generation = op->engine->hooks.leases.grant(op, lease_key);
    if (!generation)
        return false;
    run->found.lease_generation = generation;
    struct lease_change *change = find_change(run, lease_key);
    if (change)
        change->spared_client = op->route->client;
    return true;
}

/* ---- For transactions ---- */

int op_wait_for(struct op *op, int (*function)(void *argument), void *argument)
{
    run_of(op)->found.wait = function;
    run_of(op)->found.wait_argument = argument;
    return -ERR_RUN_AGAIN;
}

void op_force(struct op *op)
{
    run_of(op)->found.forced = op->past_quotas = true;
}

bool op_is_forced(struct op *op)
{
    return run_of(op)->found.forced;
}

struct term *op_term(struct op *op)
{
    return run_of(op)->term;
}

bool op_is_locked(struct op *op, uint64_t ino)
{
    struct run *run = run_of(op);
    const struct inode_lock *lock = term_lock_on(run->term, ino);
    return lock && lock->transaction != op->transaction && !run->found.forced;
}

static int await_unlock(void *argument)
{
    struct term *term = argument;
    return waitq_wait(term->engine->env, &term->changed, NEVER);
}

int op_check_lock(struct op *op, uint64_t ino)
{
    struct run *run = run_of(op);
    if (!op_is_locked(op, ino))
        return 0;
    const struct inode_lock *lock = term_lock_on(run->term, ino);
    bool younger = op->began_ns != lock->began_ns ? op->began_ns > lock->began_ns
                                                  : op->transaction > lock->transaction;
    return op->began_ns && younger ? -EAGAIN : op_wait_for(op, await_unlock, run->term);
}
