#include "slice/places.h"

#include <errno.h>

#include "slice/layout.h"

#define PLACE_WEIGHT_BYTES 96 /* with its node in the tree */

struct places {
    struct slice_client *client;
    GTree *known; /* the set of struct place, by slice and end */
    uint64_t count_max;
    GPtrArray *disks;
};

static gint compare_places(gconstpointer left, gconstpointer right, gpointer unused)
{
    const struct place *a = left, *b = right;
    if (a->slice != b->slice)
        return a->slice < b->slice ? -1 : 1;
    return (a->end > b->end) - (a->end < b->end);
}

static void disk_free(gpointer data)
{
    struct local_disk *disk = data;
    g_free(disk->folder);
    g_bytes_unref(disk->label);
    g_free(disk);
}

struct places *places_create(struct slice_client *client, uint64_t bytes_max)
{
    struct places *places = g_new(struct places, 1);
    *places = (struct places){
        .client = client,
        .known = g_tree_new_full(compare_places, NULL, g_free, NULL),
        .count_max = bytes_max / PLACE_WEIGHT_BYTES,
        .disks = g_ptr_array_new_with_free_func(disk_free),
    };
    return places;
}

void places_destroy(struct places *places)
{
    g_tree_unref(places->known);
    g_ptr_array_unref(places->disks);
    g_free(places);
}

void places_forget(struct places *places, const struct place *place)
{
    g_tree_remove(places->known, place);
}

/* ---- Asking ---- */

static struct local_disk *disk_of(struct places *places, struct remote *remote,
                                  const Pb__ChunkLocateReply *reply)
{
    for (guint i = 0; i < places->disks->len; i++) {
        struct local_disk *disk = places->disks->pdata[i];
        if (disk->remote == remote && g_str_equal(disk->folder, reply->folder) &&
            span_equal(span_of_bytes(disk->label), span_of_field(reply->label)))
            return disk;
    }
    struct local_disk *disk = g_new(struct local_disk, 1);
    *disk = (struct local_disk){remote, g_strdup(reply->folder),
                                g_bytes_new(reply->label.data, reply->label.len)};
    g_ptr_array_add(places->disks, disk);
    return disk;
}

static int learn(struct places *places, struct remote *remote, const Pb__ChunkLocateReply *reply)
{
    size_t count = reply->n_slices;
    if (reply->n_starts != count || reply->n_ends != count || reply->n_segments != count ||
        reply->n_positions != count || !reply->label.len)
        return -EPROTO;
    if ((uint64_t)g_tree_nnodes(places->known) > places->count_max)
        g_tree_remove_all(places->known);

    struct local_disk *disk = disk_of(places, remote, reply);
    for (size_t i = 0; i < count; i++) {
        struct place place = {reply->slices[i],   reply->starts[i],   reply->ends[i], disk,
                              reply->segments[i], reply->positions[i]};
        g_tree_replace(places->known, g_memdup2(&place, sizeof place), NULL);
    }
    return 0;
}

static int ask(struct places *places, struct remote *remote, const struct slice_ref *ref,
               uint64_t offset)
{
    struct env *env = places->client->env;
    Pb__ChunkLocateRequest body = PB__CHUNK_LOCATE_REQUEST__INIT;
    body.server = remote->id;
    body.slice = ref->id;
    body.token = field_of_span(token_span(&ref->token));
    body.offset = offset;
    struct rpc_request request = {&method_chunk_locate, &body};
    struct call call;
    call_start(&call, places->client, remote->id, &request, SLICE_PATIENCE_NS);
    int waited = call_await(&call, env_after(env, LOCAL_PATIENCE_NS));
    g_auto(rpc_reply) reply = {0};
    int error = call_end(&call, &reply);
    if (waited == -EINTR || waited == -ECANCELED)
        return waited;
    if (!error)
        error = learn(places, remote, reply.body);
    if (error && error != -ERR_NO_COPY && error != -ERR_TOKEN_EXPIRED)
        remote->distant_until_ns = env_after(env, LOCAL_PAUSE_NS);
    return 0;
}

/* ---- Finding ---- */

static bool is_at_hand(struct slice_client *client, uint64_t server)
{
    const Pb__Chunkserver *entry = remote_entry(client, server);
    if (!entry || !entry->up || !g_str_equal(entry->host, client->host) ||
        remote_is_avoided(client, server))
        return false;
    const struct remote *remote = remote_of(client, server);
    return !remote->overdue_loads && env_now(client->env) >= remote->distant_until_ns;
}

static bool look_up(struct places *places, const struct slice_ref *ref, uint64_t offset,
                    struct place *out)
{
    GTreeNode *node =
        g_tree_upper_bound(places->known, &(struct place){.slice = ref->id, .end = offset});
    const struct place *place = node ? g_tree_node_key(node) : NULL;
    if (!place || place->slice != ref->id || place->start > offset)
        return false;
    *out = *place;
    uint64_t server = place->disk->remote->id;
    return slice_ref_has(ref, server) && is_at_hand(places->client, server);
}

int places_find(struct places *places, const struct slice_ref *ref, uint64_t offset,
                struct place *out)
{
    if (look_up(places, ref, offset, out))
        return 0;

    /* Always the same one of several, so that fewer files are open and cached. */
    uint64_t server = 0;
    for (size_t i = 0; i < ref->copy_count; i++)
        if (ref->copies[i] > server && is_at_hand(places->client, ref->copies[i]))
            server = ref->copies[i];
    int error = server ? ask(places, remote_of(places->client, server), ref, offset) : -ENOENT;
    return error || look_up(places, ref, offset, out) ? error : -ENOENT;
}
