#include "client/file/room.h"

#include <unistd.h>

#include "client/file/buffer.h"
#include "client/file/layout.h"
#include "client/session/peers.h"
#include "format/inode.h"

/* What a chunkserver adds to the bytes: a header for each block, and one for each write. */
#define BLOCK_OVERHEAD_SHARE 128
#define WRITE_OVERHEAD_BYTES 64

bool owners_equal(const struct owners *a, const struct owners *b)
{
    return a->uid == b->uid && a->gid == b->gid && a->tree_count == b->tree_count &&
           memcmp(a->trees, b->trees, a->tree_count * sizeof *a->trees) == 0;
}

void room_observe(struct node *node, const Pb__Inode *inode)
{
    if (!node->room)
        return;
    struct owners *owners = &node->room->owners;
    owners->uid = inode->uid;
    owners->gid = inode->gid;
    owners->tree_count = MIN(inode->n_trees, TREE_DEPTH_MAX);
    for (size_t i = 0; i < owners->tree_count; i++)
        owners->trees[i] = inode->trees[i];
    node->room->reserves = inode->n_reserved > 0;
}

static struct claim space_claim(uint64_t bytes)
{
    return (struct claim){{PB__CLAIM__KIND__SPACE}, bytes};
}

/* Space comes first. */
static size_t list_claims(const struct node *node, uint64_t space_bytes, uint64_t quota_bytes,
                          struct claim *claims)
{
    const struct owners *owners = &node->room->owners;
    size_t count = 0;
    claims[count++] = space_claim(space_bytes);
    if (!grants_any_quota(node->files->grants))
        return count;
    claims[count++] = (struct claim){{PB__CLAIM__KIND__USER_BYTES, owners->uid}, quota_bytes};
    claims[count++] = (struct claim){{PB__CLAIM__KIND__GROUP_BYTES, owners->gid}, quota_bytes};
    claims[count++] = (struct claim){{PB__CLAIM__KIND__TREE_BYTES, ROOT_INO}, quota_bytes};
    for (size_t i = 0; i < owners->tree_count; i++)
        claims[count++] =
            (struct claim){{PB__CLAIM__KIND__TREE_BYTES, owners->trees[i]}, quota_bytes};
    return count;
}

void room_note_open(struct node *node, const Pb__Inode *inode)
{
    if (!node->room) {
        node->room = g_new(struct node_room, 1);
        node->files->kept_bytes += sizeof *node->room;
    }
    node->room->edition = grants_edition(node->files->grants);
    room_observe(node, inode);
    struct claim claims[WRITE_CLAIMS_MAX]; /* so that they are on their way by the first write */
    grants_cover(node->files->grants, claims, list_claims(node, 0, 0, claims));
}

/* A new quota may come with a new tree. */
static bool owners_are_in_doubt(const struct node *node)
{
    const struct grants *grants = node->files->grants;
    return grants_any_quota(grants) && node->room->edition != grants_edition(grants);
}

static uint64_t inline_limit(const struct node *node)
{
    return MIN(node->files->client->config->inline_bytes, INLINE_BYTES_MAX);
}

/* Where the write begins, as far as this client knows. */
static uint64_t start_of(const struct room_search *search)
{
    Pb__Inode seen = {.size = search->file->node->size};
    if (search->offset != CLIENT_APPEND)
        return search->offset;
    buffers_adjust(search->file->node, &seen);
    return seen.size;
}

static uint64_t space_needed(const struct room_search *search)
{
    const struct node *node = search->file->node;
    if (search->reserved || (!node->room->reserves && node->size <= inline_limit(node) &&
                             start_of(search) + search->size <= inline_limit(node)))
        return 0;
    uint64_t usual = MAX(node->files->client->config->copies, 1);
    uint64_t bytes = search->size + search->size / BLOCK_OVERHEAD_SHARE + WRITE_OVERHEAD_BYTES;
    return node->copies ? bytes * MIN(node->copies, COPIES_MAX) / usual : bytes;
}

void room_search_begin(struct room_search *search, struct open_file *file, uint64_t offset,
                       size_t size)
{
    search->file = file;
    search->offset = offset;
    search->size = size;
    search->direct =
        peers_short_of_space(file->handle.client->peers, id_partition(file->node->ino));
    search->reserved = search->looked = false;
}

bool room_is_at_hand(struct room_search *search, bool opens_buffer)
{
    struct node *node = search->file->node;
    /* Inline bytes are stored from the start of the file, with any hole before them. */
    uint64_t padding = opens_buffer && node->size <= inline_limit(node) ? inline_limit(node) : 0;
    search->count = list_claims(node, space_needed(search), search->size + padding, search->claims);
    search->direct |=
        search->size > SCARCE_BUFFER_BYTES && grants_space_is_scarce(node->files->grants);
    if (search->direct)
        search->count = 1;
    if (grants_cover(node->files->grants, search->claims, search->count))
        return !owners_are_in_doubt(node);
    if (!grants_bank_is_away(node->files->grants) || grants_space_is_scarce(node->files->grants))
        return false;
    search->count = 0; /* A write that waits for its commit gets its errors in time, too. */
    return search->direct = true;
}

static int look_at_owners(struct node *node)
{
    uint64_t edition = grants_edition(node->files->grants);
    g_auto(inode_view) view = {0};
    int error = session_inode(node->files->client, node->ino, false, &view);
    if (!error) {
        room_observe(node, view.inode);
        node->room->edition = edition;
    }
    return error;
}

/* Room that fallocate has set aside is in nobody's grant, and only the primary can use it up. */
static int look_for_reserved(struct room_search *search)
{
    struct node *node = search->file->node;
    search->looked = true;
    g_auto(inode_view) view = {0};
    int error = buffers_flush(node) ?: session_inode(node->files->client, node->ino, false, &view);
    if (error)
        return error;
    uint64_t from = search->offset == CLIENT_APPEND ? view.inode->size : search->offset;
    if (inode_reserved_within(view.inode, from, from + search->size) < search->size)
        return 0;
    int64_t hole =
        from < view.inode->size ? layout_seek(node, view.inode, from, false) : (int64_t)from;
    if (hole < 0)
        return (int)hole;
    search->reserved = (uint64_t)hole < from + search->size;
    search->direct |= search->reserved;
    return 0;
}

int room_seek(struct room_search *search)
{
    struct node *node = search->file->node;
    if (owners_are_in_doubt(node))
        return look_at_owners(node);
    if (node->room->reserves && !search->looked)
        return look_for_reserved(search);
    int error = grants_await(node->files->grants, search->claims, search->count, false,
                             session_deadline(node->files->client));
    if (error != -EDQUOT)
        return error == -ERR_NO_BANK ? 0 : error;
    search->direct = true; /* It may add less than its size, or nothing. */
    return 0;
}
