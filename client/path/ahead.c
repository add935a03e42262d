/*
 * ahead.c: looking up all the names of a path at once. A directory lives where its path hashes, so
 * each request can go to the right server before the directory above has been found. A reply says
 * which directory it is about, and is cached under that. So a wrong guess is only a wasted request.
 */
#include "client/path/resolve.h"
#include "client/session/exchange.h"
#include "client/session/prefetch.h"
#include "format/limits.h"

#define NAMES_MAX 32
#define PATIENCE_DIVISOR 4 /* of a lease: the walk may not need a server that is failing over */

struct guess {
    struct client *client;
    uint64_t directory; /* or 0, if only its hash is known */
    uint64_t hash;
    struct span name;
};

static void ask(void *argument)
{
    const struct guess *guess = argument;
    struct client *client = guess->client;
    Pb__LookupRequest request = PB__LOOKUP_REQUEST__INIT;
    request.directory = guess->directory;
    request.path_hash = guess->hash;
    request.name = field_of_span(guess->name);
    request.with_content = true;
    request.listing_below = LISTING_BELOW;
    uint32_t partitions = (uint32_t)router_map(client->router)->pb->n_partitions;
    uint64_t home = guess->directory ?: id_make(path_hash_partition(guess->hash, partitions), 0);
    g_auto(scoped_exchange) exchange = {.client = client,
                                        .timeout_ns = client->config->lease_ns / PATIENCE_DIVISOR};
    if (exchange_send(&exchange, &method_lookup, home, &request) != 0)
        return;
    const Pb__Inode *found = attr_inode(((const Pb__LookupReply *)exchange.reply.body)->directory);
    if (guess->directory || found)
        exchange_take_lookup(&exchange, guess->directory ?: found->ino, guess->name);
}

void path_look_ahead(struct client *client, uint64_t directory, struct span path)
{
    const struct item *start = cache_get_rights(client->cache, directory);
    if (!start || client->config->key.tree || client->config->key.squash_root)
        return;
    struct guess guesses[NAMES_MAX];
    size_t count = 0;
    uint64_t hash = start->inode->path_hash;
    for (struct span name; count < NAMES_MAX && (name = path_take_name(&path)).size;) {
        if (name.size > NAME_BYTES_MAX || span_equal(name, span_of_text("..")))
            break;
        if (span_equal(name, span_of_text(".")))
            continue;
        guesses[count] = (struct guess){client, count ? 0 : directory, hash, name};
        count++;
        hash = path_hash_extend(hash, name);
    }
    /* What was not found from further up will not be found now, unless a rename lies between. */
    if (count < 2 || prefetch_repeats_path(client, hash))
        return;
    struct fiber_group group = {0};
    for (size_t i = 0; i < count; i++)
        fiber_group_spawn(client->env, &group, ask, &guesses[i]);
    fiber_group_join(client->env, &group);
}
