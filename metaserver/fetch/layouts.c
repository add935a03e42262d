#include "metaserver/fetch/layouts.h"

#include "client/file/layout.h"
#include "format/fetch.h"

/* Slices move and tokens expire while a file stays the same. Its readers then ask the primary. */
#define KEEP_NS SECONDS(10)

Pb__ExtentsReply *layouts_get(struct layouts *layouts, struct client *client,
                              const Pb__Inode *inode)
{
    if (!inode->extent_count || inode->extent_count > FETCH_EXTENTS_MAX ||
        inode->size > FETCH_BYTES_MAX)
        return NULL;
    struct kept_layout *kept = &layouts->slots[lease_key_inode(inode->ino) % LAYOUT_SLOTS];
    if (kept->until_ns > env_now(client->env) && kept->reply->attr->inode->ino == inode->ino &&
        layout_edition(kept->reply->attr->inode) == layout_edition(inode))
        return kept->reply;

    Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
    request.ino = inode->ino;
    request.to = UINT64_MAX;
    g_auto(rpc_reply) reply = {0};
    if (session_call(client, &(struct session_request){&method_extents, inode->ino, &request},
                     &reply) != 0)
        return NULL;
    const Pb__ExtentsReply *found = reply.body;
    if (!found->attr || !found->attr->inode || found->n_extents > FETCH_EXTENTS_MAX)
        return NULL;
    message_free(kept->reply);
    *kept = (struct kept_layout){g_steal_pointer(&reply.body), env_after(client->env, KEEP_NS)};
    return kept->reply;
}

void layouts_clear(struct layouts *layouts)
{
    for (size_t i = 0; i < LAYOUT_SLOTS; i++)
        message_free(layouts->slots[i].reply);
}
