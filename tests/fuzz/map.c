/* Takes the input for a cluster map, for a command to a leader, and for a run of Raft messages. */
#include "metaserver/membership/consensus.h"
#include "metaserver/membership/next_map.h"
#include "ring/ring.h"

#define MESSAGE_BYTES 8
#define ENTRIES_MAX 3

static uint64_t zero(struct env *env)
{
    return 0;
}

static struct map *small_map(void)
{
    static char *const names[] = {"one", "two", "three"};
    Pb__Metaserver servers[3];
    const Pb__Metaserver *founders[3];
    for (size_t i = 0; i < 3; i++) {
        pb__metaserver__init(&servers[i]);
        servers[i].id = i + 1;
        servers[i].name = names[i];
        founders[i] = &servers[i];
    }
    autofree_message(Pb__Map) next_map =
        next_map_found(&(struct founding){1, 1, 2, 3, founders, 3});
    return next_map_finish(next_map, NULL);
}

static void try_as_map(struct span input)
{
    g_autoptr(GBytes) packed = g_bytes_new(input.data, input.size);
    g_autoptr(cluster_map) map = map_decode(packed);
    if (!map)
        return;
    struct ring *ring = NULL;
    const uint64_t *wanted;
    ring_update(&ring, map->pb);
    ring_wanted(ring, 0, &wanted);
    ring_cell(ring, map, 1, "one");
    ring_destroy(ring);

    autofree_message(Pb__Map) next_map = next_map_begin(map->pb);
    next_map_normalize(next_map, 3);
    map_unref(next_map_finish(next_map, map));
}

static void try_as_command(const struct map *map, struct span input)
{
    autofree_message(Pb__Command) command = message_unpack(&pb__command__descriptor, input);
    if (!command)
        return;
    autofree_message(Pb__Map) next_map = next_map_begin(map->pb);
    g_autofree char *why = NULL;
    int error = next_map_apply(next_map, command, &why);
    next_map_normalize(next_map, 3);
    g_autoptr(cluster_map) next = next_map_finish(next_map, map);
    g_assert(error ? why && !next : !why);
}

/* Small numbers, so that terms and indexes meet. */
static void feed_message(struct consensus *consensus, const struct map *map, const uint8_t *bytes)
{
    Pb__RaftEntry entries[ENTRIES_MAX], *list[ENTRIES_MAX];
    Pb__RaftMessage message = PB__RAFT_MESSAGE__INIT;
    message.founding = map->pb->founding;
    message.generation = map->pb->generation;
    message.to = 1;
    message.from = bytes[0] & 3;
    message.pre_vote = bytes[0] & 4;
    message.granted = bytes[0] & 8;
    message.kind = bytes[1] % 6;
    message.term = bytes[2] % 8;
    message.log_index = bytes[3] % 8;
    message.log_term = bytes[4] % 8;
    message.committed = bytes[5] % 8;
    message.rejected = bytes[6] % 8;
    message.entries = list;
    for (; message.n_entries < bytes[7] % (ENTRIES_MAX + 1U); message.n_entries++) {
        pb__raft_entry__init(list[message.n_entries] = &entries[message.n_entries]);
        entries[message.n_entries].term = bytes[7] >> (2 + message.n_entries) & 7;
    }
    if (bytes[0] & 16)
        consensus_campaign(consensus);
    if (bytes[0] & 32 && consensus_idle(consensus))
        consensus_propose(consensus, NULL);
    consensus_receive(consensus, &message);
    consensus_tick(consensus);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(cluster_map) map = small_map();
    try_as_map(span_of(data, size));
    try_as_command(map, span_of(data, size));

    static const struct env_ops ops = {.now_ns = zero};
    struct env env = {.ops = &ops};
    struct consensus_timing timing = {MILLISECONDS(100), SECONDS(1)};
    struct consensus *consensus = consensus_create(&env, 1, map, NULL, timing);
    for (size_t at = 0; at + MESSAGE_BYTES <= size; at += MESSAGE_BYTES)
        feed_message(consensus, map, data + at);
    consensus_destroy(consensus);
    return 0;
}
