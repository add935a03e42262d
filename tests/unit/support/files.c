#include "tests/unit/support/files.h"

#include "client/session/session.h"
#include "format/namespace.h"
#include "metaserver/replication/replication.h"
#include "slice/layout.h"

/* The arguments and results of whichever call is being made. */
struct call {
    struct opened file;
    const char *path;
    int flags;
    uint64_t offset, size;
    struct span data;
    struct client_setattr change;

    GBytes **bytes;
    int64_t found;
    struct client_attr attr;
};

static int do_open(struct client *client, void *argument)
{
    struct call *call = argument;
    return path_open(client, call->path, call->flags | O_CREAT, &call->file.file);
}

struct opened rig_open(struct sim_node *mount, const char *path, int flags)
{
    struct call call = {.file.mount = mount, .path = path, .flags = flags};
    cr_assert_eq(sim_call(mount, do_open, &call), 0);
    call.file.ino = ((struct handle *)call.file.file)->ino;
    return call.file;
}

static int do_write(struct client *client, void *argument)
{
    struct call *call = argument;
    return client_write(call->file.file, call->offset, call->data);
}

int rig_write(struct opened file, uint64_t offset, struct span data)
{
    return sim_call(file.mount, do_write, &(struct call){file, .offset = offset, .data = data});
}

static int do_read(struct client *client, void *argument)
{
    struct call *call = argument;
    return client_read(call->file.file, call->offset, call->size, call->bytes);
}

int rig_read(struct opened file, uint64_t offset, size_t size, GBytes **out)
{
    struct call call = {file, .offset = offset, .size = size, .bytes = out};
    return sim_call(file.mount, do_read, &call);
}

static int do_flush(struct client *client, void *file)
{
    return client_commit(file);
}

int rig_flush(struct opened file)
{
    return sim_call(file.mount, do_flush, file.file);
}

static int do_fsync(struct client *client, void *file)
{
    return client_fsync(file);
}

int rig_fsync(struct opened file)
{
    return sim_call(file.mount, do_fsync, file.file);
}

static int do_close(struct client *client, void *file)
{
    return client_close(file);
}

int rig_close(struct opened file)
{
    return sim_call(file.mount, do_close, file.file);
}

static int do_fallocate(struct client *client, void *argument)
{
    struct call *call = argument;
    return client_fallocate(call->file.file, call->flags, call->offset, call->size);
}

int rig_fallocate(struct opened file, int mode, uint64_t offset, uint64_t size)
{
    struct call call = {file, .flags = mode, .offset = offset, .size = size};
    return sim_call(file.mount, do_fallocate, &call);
}

static int do_seek(struct client *client, void *argument)
{
    struct call *call = argument;
    call->found = client_seek(call->file.file, call->offset, call->flags);
    return 0;
}

int64_t rig_seek(struct opened file, uint64_t offset, int whence)
{
    struct call call = {file, .flags = whence, .offset = offset};
    cr_assert_eq(sim_call(file.mount, do_seek, &call), 0);
    return call.found;
}

static int do_setattr(struct client *client, void *argument)
{
    struct call *call = argument;
    return client_setattr(client, call->file.ino, &call->change, &call->attr);
}

int rig_setattr(struct opened file, struct client_setattr change)
{
    return sim_call(file.mount, do_setattr, &(struct call){file, .change = change});
}

int rig_truncate(struct opened file, uint64_t size)
{
    return rig_setattr(file, (struct client_setattr){.set_size = true, .size = size});
}

static int do_stat(struct client *client, void *argument)
{
    struct call *call = argument;
    return client_getattr(client, call->file.ino, &call->attr);
}

struct stat rig_stat(struct opened file)
{
    struct call call = {file};
    cr_assert_eq(sim_call(file.mount, do_stat, &call), 0);
    return call.attr.stat;
}

static int do_set_copies(struct client *client, void *argument)
{
    const Pb__SetAttrRequest *body = argument;
    struct session_request request = {
        .method = &method_setattr, .ino = body->ino, .body = body, .changes_inode = true};
    g_auto(rpc_reply) reply = {0};
    return session_call(client, &request, &reply);
}

void rig_set_copies(struct opened file, uint32_t copies, bool lazy)
{
    Pb__SetAttrRequest request = PB__SET_ATTR_REQUEST__INIT;
    request.ino = file.ino;
    request.set_copies = true;
    request.copies = copies;
    request.lazy = lazy;
    cr_assert_eq(sim_call(file.mount, do_set_copies, &request), 0);
}

/* ---- Whole files ---- */

GBytes *noise(uint64_t seed, size_t size)
{
    struct rng rng = {seed};
    uint64_t *words = g_new(uint64_t, size / 8 + 1);
    for (size_t i = 0; i <= size / 8; i++)
        words[i] = rng_next(&rng);
    return g_bytes_new_take(words, size);
}

void write_noise(struct sim_node *mount, const char *path, uint64_t seed, size_t size, int flags)
{
    g_autoptr(GBytes) bytes = noise(seed, size);
    cr_assert_eq(sim_write(mount, path, span_of_bytes(bytes), flags), 0);
}

void expect_content(struct sim_node *mount, const char *path, struct span expected)
{
    g_autoptr(GBytes) bytes = NULL;
    int error = sim_read(mount, path, &bytes);
    cr_assert_eq(error, 0, "reading %s gave %s", path, sim_result_name(error));
    cr_assert_eq(g_bytes_get_size(bytes), expected.size, "%s has %zu bytes, not %zu", path,
                 g_bytes_get_size(bytes), expected.size);
    cr_assert(span_equal(span_of_bytes(bytes), expected), "%s has wrong bytes", path);
}

void expect_noise(struct sim_node *mount, const char *path, uint64_t seed, size_t size)
{
    g_autoptr(GBytes) expected = noise(seed, size);
    expect_content(mount, path, span_of_bytes(expected));
}

/* ---- Looking on ---- */

static void scan_all(struct sim *sim, enum key_kind kind, scan_visitor *visit, void *context)
{
    struct key from = key_kind_start(kind), to = key_kind_end(kind);
    for (uint32_t i = 0; i < sim_map(sim)->pb->n_partitions; i++) {
        struct replication *replication = sim_primary(sim, i)->metaserver->replication;
        cr_assert_eq(partition_scan(replication_partition(replication, i), key_span(&from),
                                    key_span(&to), visit, context),
                     0);
    }
}

struct counting {
    enum key_subkind subkind;
    size_t count;
};

static bool count_key(void *context, struct span key, struct span value)
{
    struct counting *counting = context;
    struct key_fields fields;
    cr_assert(key_parse(key, &fields));
    counting->count += !counting->subkind || fields.subkind == counting->subkind;
    return true;
}

size_t count_keys(struct sim *sim, enum key_kind kind, enum key_subkind subkind)
{
    struct counting counting = {subkind};
    scan_all(sim, kind, count_key, &counting);
    return counting.count;
}

struct census_taking {
    struct sim *sim;
    struct census census;
};

static bool count_slice(void *context, struct span key, struct span value)
{
    struct census_taking *taking = context;
    struct census *census = &taking->census;
    autofree_message(Pb__Slice) slice = message_unpack(&pb__slice__descriptor, value);
    if (!slice->n_owners)
        return true;
    size_t copies = 0;
    struct holders listed = layout_holders(slice);
    for (size_t i = 0; i < listed.whole; i++) {
        const Pb__Chunkserver *server = map_chunkserver(sim_map(taking->sim), listed.ids[i]);
        guint index;
        if (!server || !server->up)
            continue;
        copies++;
        if (g_ptr_array_find(taking->sim->chunkservers, sim_find(taking->sim, server->name),
                             &index) &&
            index < G_N_ELEMENTS(census->held_bytes))
            census->held_bytes[index] += slice->length;
    }
    census->fewest_copies = census->slices++ ? MIN(census->fewest_copies, copies) : copies;
    census->most_copies = MAX(census->most_copies, copies);
    census->partial_copies += listed.count - listed.whole;
    census->bytes += slice->length;
    return true;
}

struct census take_census(struct sim *sim)
{
    struct census_taking taking = {sim};
    scan_all(sim, KEY_SLICE, count_slice, &taking);
    return taking.census;
}

uint64_t disk_use(struct sim *sim)
{
    uint64_t bytes = 0;
    for (guint i = 0; i < sim->chunkservers->len; i++)
        bytes += machine_disk_used(sim_chunkserver(sim, i)->machine);
    return bytes;
}

void make_forgetful(GPtrArray *nodes)
{
    for (guint i = 0; i < nodes->len; i++)
        machine_disk(((struct sim_node *)nodes->pdata[i])->machine)->loses_all_unsynced = true;
}
