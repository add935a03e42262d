/* What becomes of servers and their partitions as they start, fail and leave. */
#include "metaserver/membership/next_map.h"

#include <errno.h>

#include "format/limits.h"
#include "ring/ring.h"

/* ---- Editing in place. GLib allocates with malloc(), as protobuf-c does. ---- */

void list_insert(void *list, size_t *count, void *item, GCompareFunc compare)
{
    void **items;
    memcpy(&items, list, sizeof items);
    items = g_renew(void *, items, *count + 1);
    size_t index = (*count)++;
    for (; compare && index > 0 && compare(items[index - 1], item) > 0; index--)
        items[index] = items[index - 1];
    items[index] = item;
    memcpy(list, &items, sizeof items);
}

void list_delete(void *list, size_t *count, size_t index)
{
    void **items = list;
    message_free(items[index]);
    memmove(&items[index], &items[index + 1], (--*count - index) * sizeof *items);
}

static uint64_t id_of(const ProtobufCMessage *message)
{
    g_assert(message->descriptor->fields[0].type == PROTOBUF_C_TYPE_FIXED64);
    return G_STRUCT_MEMBER(uint64_t, message, message->descriptor->fields[0].offset);
}

int list_compare_ids(const void *left, const void *right)
{
    return (id_of(left) > id_of(right)) - (id_of(left) < id_of(right));
}

void list_delete_id(void *list, size_t *count, uint64_t id)
{
    for (size_t i = 0; i < *count; i++)
        if (id_of(((void **)list)[i]) == id)
            list_delete(list, count, i);
}

int ids_find(const uint64_t *ids, size_t count, uint64_t id)
{
    for (size_t i = 0; i < count; i++)
        if (ids[i] == id)
            return (int)i;
    return -1;
}

static void set_text(char **field, const char *text)
{
    char *copy = g_strdup(text);
    if (*field != protobuf_c_empty_string)
        g_free(*field);
    *field = copy;
}

Pb__Metaserver *next_map_metaserver(const Pb__Map *map, uint64_t id)
{
    return (Pb__Metaserver *)map_metaserver(&(struct map){.pb = map}, id);
}

bool next_map_is_removed(const Pb__Map *map, uint64_t id)
{
    return ids_find(map->removed, map->n_removed, id) >= 0;
}

void next_map_note_removed(Pb__Map *next_map, uint64_t id, const char *name)
{
    next_map->removed = g_renew(uint64_t, next_map->removed, next_map->n_removed + 1);
    next_map->removed[next_map->n_removed++] = id;
    if (!map_name_was_removed(&(struct map){.pb = next_map}, name))
        list_insert(&next_map->removed_names, &next_map->n_removed_names, g_strdup(name), NULL);
}

size_t next_map_count_holders(const Pb__Map *map)
{
    size_t count = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        count += !map->metaservers[i]->witness && !map->metaservers[i]->leaving;
    return count;
}

Pb__Map *next_map_begin(const Pb__Map *map)
{
    Pb__Map *next_map = message_copy(map);
    next_map->version++;
    return next_map;
}

struct map *next_map_finish(Pb__Map *next_map, const struct map *before)
{
    if (before) {
        Pb__Map same_version = *next_map;
        same_version.version = before->pb->version;
        g_autoptr(GBytes) compared = message_pack(&same_version);
        if (g_bytes_equal(compared, before->packed))
            return NULL;
    }
    g_autoptr(GBytes) packed = message_pack(next_map);
    struct map *map = map_decode(packed);
    g_assert(map);
    return map;
}

/* ---- Partitions ---- */

int partition_find_copy(const Pb__Partition *partition, uint64_t id)
{
    return ids_find(partition->copies, partition->n_copies, id);
}

static bool has_rebooted(const Pb__Partition *partition, size_t index)
{
    return partition->rebooted >> index & 1;
}

bool partition_all_rebooted(const Pb__Partition *partition)
{
    return partition->rebooted == (1U << partition->n_copies) - 1;
}

static void begin_term(Pb__Partition *partition)
{
    partition->primary_since = partition->epoch;
    partition->handed_over = false;
}

void partition_set_copies(Pb__Partition *partition, const uint64_t *copies, size_t count)
{
    uint32_t rebooted = 0;
    for (size_t i = 0; i < count; i++) {
        int old = partition_find_copy(partition, copies[i]);
        rebooted |= (uint32_t)(old >= 0 && has_rebooted(partition, old)) << i;
    }
    partition->epoch++;
    if (partition_find_copy(partition, copies[0]) != 0)
        begin_term(partition);

    bool was_cut = partition_all_rebooted(partition);
    uint64_t *fresh = g_memdup2(copies, count * sizeof *copies);
    g_free(partition->copies);
    partition->copies = fresh;
    partition->n_copies = count;
    partition->rebooted = rebooted;
    if (!was_cut && partition_all_rebooted(partition))
        partition->cut_epoch = partition->epoch;
}

static void restart_copy(Pb__Partition *partition, size_t index, bool rebooted)
{
    partition->epoch++;
    if (index == 0)
        begin_term(partition);
    partition->rebooted |= (uint32_t)rebooted << index;
    if (rebooted && partition_all_rebooted(partition))
        partition->cut_epoch = partition->epoch;
}

/* Whether the partition can do without the copies that are down. */
enum prospect { NONE_UP, ONLY_REBOOTED_UP, INTACT_UP };

static enum prospect prospect_of(const Pb__Map *map, const Pb__Partition *partition)
{
    enum prospect best = NONE_UP;
    for (size_t i = 0; i < partition->n_copies; i++)
        if (next_map_metaserver(map, partition->copies[i])->up)
            best = MAX(best, has_rebooted(partition, i) ? ONLY_REBOOTED_UP : INTACT_UP);
    return best;
}

/* The last copies are never dropped; nor, while `patient`, the last that have not rebooted. */
static void drop_copies_that_are_down(const Pb__Map *map, Pb__Partition *partition, bool patient)
{
    enum prospect prospect = prospect_of(map, partition);
    uint64_t kept[COPIES_MAX];
    size_t count = 0;
    for (size_t i = 0; i < partition->n_copies; i++) {
        const Pb__Metaserver *server = next_map_metaserver(map, partition->copies[i]);
        bool needed = prospect == NONE_UP ||
                      (prospect == ONLY_REBOOTED_UP && patient && !has_rebooted(partition, i));
        if (server->up || (needed && !server->replaced))
            kept[count++] = server->id;
    }
    if (count && count < partition->n_copies)
        partition_set_copies(partition, kept, count);
}

bool next_map_awaits_unrebooted(const Pb__Map *map)
{
    for (size_t i = 0; i < map->n_partitions; i++) {
        const Pb__Partition *partition = map->partitions[i];
        if (partition->rebooted && !partition_all_rebooted(partition) &&
            prospect_of(map, partition) == ONLY_REBOOTED_UP)
            return true;
    }
    return false;
}

void next_map_stop_awaiting(Pb__Map *next_map)
{
    for (size_t i = 0; i < next_map->n_partitions; i++)
        drop_copies_that_are_down(next_map, next_map->partitions[i], false);
}

size_t next_map_count_last_copies(const Pb__Map *map, uint64_t id)
{
    size_t count = 0;
    for (size_t i = 0; i < map->n_partitions; i++) {
        const Pb__Partition *partition = map->partitions[i];
        size_t alive = 0;
        for (size_t copy = 0; copy < partition->n_copies; copy++)
            alive += !next_map_metaserver(map, partition->copies[copy])->replaced;
        count += alive == 1 && partition_find_copy(partition, id) >= 0;
    }
    return count;
}

static size_t copies_among(const Pb__Partition *partition, const uint64_t *ids, size_t id_count,
                           uint64_t *copies)
{
    size_t count = 0;
    for (size_t i = 0; i < partition->n_copies; i++)
        if (ids_find(ids, id_count, partition->copies[i]) >= 0)
            copies[count++] = partition->copies[i];
    return count;
}

void next_map_keep_only_copies_of(Pb__Map *next_map, const uint64_t *kept, size_t kept_count)
{
    g_autoptr(GArray) heirs = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (int pass = 0; pass < 2 && !heirs->len; pass++) {
        for (size_t i = 0; i < kept_count; i++) {
            const Pb__Metaserver *server = next_map_metaserver(next_map, kept[i]);
            if (!server->witness && (pass || (server->up && !server->leaving)))
                g_array_append_val(heirs, kept[i]);
        }
    }
    g_assert(heirs->len);

    for (size_t i = 0; i < next_map->n_partitions; i++) {
        Pb__Partition *partition = next_map->partitions[i];
        uint64_t copies[COPIES_MAX];
        size_t count = copies_among(partition, kept, kept_count, copies);
        if (!count) {
            partition_set_copies(partition, &g_array_index(heirs, uint64_t, i % heirs->len), 1);
            restart_copy(partition, 0, true);
        } else if (count < partition->n_copies) {
            partition_set_copies(partition, copies, count);
        }
    }
}

/* ---- Metaservers ---- */

static Pb__Metaserver *namesake_of(const Pb__Map *map, const Pb__Metaserver *server)
{
    for (size_t i = 0; i < map->n_metaservers; i++) {
        Pb__Metaserver *other = map->metaservers[i];
        if (other->id != server->id && !other->replaced && strcmp(other->name, server->name) == 0)
            return other;
    }
    return NULL;
}

/* Once all have a newer protocol, they begin changes that such a server would misread. */
static bool is_left_behind(const Pb__Map *map, const Pb__Metaserver *server)
{
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *other = map->metaservers[i];
        if (other->protocol <= server->protocol && !other->witness && !other->replaced)
            return false;
    }
    return !server->witness;
}

bool next_map_admits(const Pb__Map *map, const Pb__Metaserver *server, const char **why)
{
    const Pb__Metaserver *known = next_map_metaserver(map, server->id);
    *why = NULL;
    if (!server->id || (known && known->run >= server->run))
        return false;
    const Pb__Metaserver *namesake = namesake_of(map, server);
    if (next_map_is_removed(map, server->id))
        *why = "it was removed from the cluster";
    else if (known && known->replaced)
        *why = "a server with another id has replaced it";
    else if (known && known->witness != server->witness)
        *why = "a server cannot become or cease to be a witness";
    else if (is_left_behind(map, server))
        *why = "its release is older than that of every other metaserver";
    else if (namesake && known)
        *why = "its data folder belongs to a server with another name";
    else if (namesake && namesake->up && strcmp(namesake->address, server->address) != 0)
        *why = "another server with its name is up";
    else if (namesake && next_map_count_last_copies(map, namesake->id))
        *why = "its data folder is new, and its old one has the only copy of some partitions; put "
               "that back, or give them up with `rfs node remove --force`";
    return !*why;
}

static void describe_server(Pb__Metaserver *entry, const Pb__Metaserver *server)
{
    set_text(&entry->name, server->name);
    set_text(&entry->address, server->address);
    set_text(&entry->host, server->host);
    set_text(&entry->rack, server->rack);
    entry->protocol = server->protocol;
}

static Pb__Metaserver *add_metaserver(Pb__Map *next_map, const Pb__Metaserver *server)
{
    Pb__Metaserver *entry = g_new(Pb__Metaserver, 1);
    pb__metaserver__init(entry);
    entry->id = server->id;
    entry->witness = server->witness;
    entry->up = true;
    describe_server(entry, server);
    list_insert(&next_map->metaservers, &next_map->n_metaservers, entry, list_compare_ids);
    return entry;
}

static Pb__Metaserver *add_newcomer(Pb__Map *next_map, const Pb__Metaserver *server)
{
    Pb__Metaserver *namesake = namesake_of(next_map, server);
    Pb__Metaserver *entry = add_metaserver(next_map, server);
    if (namesake) {
        namesake->up = false;
        namesake->leaving = namesake->replaced = true;
        entry->vote_wish = namesake->vote_wish;
    }
    return entry;
}

void next_map_register(Pb__Map *next_map, const Pb__Metaserver *server, uint64_t clean_incarnation)
{
    const char *why;
    if (!next_map_admits(next_map, server, &why))
        return;
    Pb__Metaserver *entry = next_map_metaserver(next_map, server->id);
    if (!entry)
        entry = add_newcomer(next_map, server);

    /* After a failed sync, what was written may be lost without any reboot. */
    bool rebooted =
        (entry->boot != server->boot || *entry->trouble) && entry->incarnation != clean_incarnation;
    for (size_t i = 0; entry->run && i < next_map->n_partitions; i++) {
        int index = partition_find_copy(next_map->partitions[i], entry->id);
        if (index >= 0)
            restart_copy(next_map->partitions[i], index, rebooted);
    }
    describe_server(entry, server);
    entry->run = server->run;
    entry->run_since = next_map->version;
    entry->incarnation = server->incarnation;
    entry->boot = server->boot;
    next_map_mark_up(next_map, entry->id);
}

void next_map_mark_up(Pb__Map *next_map, uint64_t id)
{
    Pb__Metaserver *entry = next_map_metaserver(next_map, id);
    if (entry && !entry->replaced) {
        entry->up = true;
        entry->out = false;
        set_text(&entry->trouble, "");
    }
}

void next_map_mark_down(Pb__Map *next_map, uint64_t id, const char *trouble)
{
    Pb__Metaserver *entry = next_map_metaserver(next_map, id);
    if (entry) {
        entry->up = false;
        set_text(&entry->trouble, trouble);
    }
}

void next_map_mark_out(Pb__Map *next_map, uint64_t id)
{
    Pb__Metaserver *entry = next_map_metaserver(next_map, id);
    if (entry && !entry->up)
        entry->out = true;
}

bool next_map_lists_copies_of(const Pb__Map *map, uint64_t id)
{
    for (size_t i = 0; i < map->n_partitions; i++)
        if (partition_find_copy(map->partitions[i], id) >= 0)
            return true;
    return false;
}

static void remove_metaserver(Pb__Map *next_map, size_t index)
{
    next_map_note_removed(next_map, next_map->metaservers[index]->id,
                          next_map->metaservers[index]->name);
    list_delete(next_map->metaservers, &next_map->n_metaservers, index);
}

void next_map_normalize(Pb__Map *next_map, uint32_t meta_copies)
{
    for (size_t i = 0; i < next_map->n_partitions; i++)
        drop_copies_that_are_down(next_map, next_map->partitions[i], true);
    next_map_choose_voters(next_map);
    for (size_t i = next_map->n_metaservers; i-- > 0;) {
        const Pb__Metaserver *server = next_map->metaservers[i];
        if (server->leaving && !server->voter && !next_map_lists_copies_of(next_map, server->id))
            remove_metaserver(next_map, i);
    }
    next_map->meta_copies =
        MIN(meta_copies, MAX(next_map->meta_copies, next_map_count_holders(next_map)));
}

/* ---- Beginnings ---- */

Pb__Map *next_map_found(const struct founding *founding)
{
    Pb__Map *next_map = g_new(Pb__Map, 1);
    pb__map__init(next_map);
    next_map->cluster_id = founding->cluster_id;
    next_map->founding = founding->founding;
    next_map->version = 1;
    for (size_t i = 0; i < founding->founder_count; i++)
        add_metaserver(next_map, founding->founders[i]);
    next_map_normalize(next_map, founding->meta_copies);

    next_map->n_partitions = founding->partitions;
    next_map->partitions = g_new(Pb__Partition *, founding->partitions);
    struct ring *ring = NULL;
    ring_update(&ring, next_map);
    for (uint32_t i = 0; i < founding->partitions; i++) {
        const uint64_t *wanted;
        size_t count = ring_wanted(ring, i, &wanted);
        next_map->partitions[i] = g_new(Pb__Partition, 1);
        pb__partition__init(next_map->partitions[i]);
        partition_set_copies(next_map->partitions[i], wanted, count);
    }
    ring_destroy(ring);
    return next_map;
}

static int check_rebuild(const Pb__Map *map, const Pb__RebuildRequest *request, char **why)
{
    bool has_holder = false;
    for (size_t i = 0; i < request->n_survivors; i++) {
        const Pb__Metaserver *server = next_map_metaserver(map, request->survivors[i]);
        if (!server || server->replaced) {
            *why = g_strdup("a survivor is no member of the cluster");
            return -ENOENT;
        }
        has_holder |= !server->witness;
    }
    if (!has_holder) {
        *why = g_strdup("only witnesses survive, and they hold no metadata");
        return -ENODATA;
    }

    size_t lost = 0;
    uint64_t copies[COPIES_MAX];
    for (size_t i = 0; i < map->n_partitions; i++)
        lost += !copies_among(map->partitions[i], request->survivors, request->n_survivors, copies);
    if (lost && !request->accept_loss) {
        *why = g_strdup_printf("no survivor has an in-sync copy of %zu of the %zu partitions", lost,
                               map->n_partitions);
        return -ENODATA;
    }
    return 0;
}

int next_map_rebuild(Pb__Map *next_map, const Pb__RebuildRequest *request, char **why)
{
    int error = check_rebuild(next_map, request, why);
    if (error)
        return error;

    next_map->version += REBUILD_LEAP;
    next_map->generation += REBUILD_LEAP;
    next_map_keep_only_copies_of(next_map, request->survivors, request->n_survivors);
    for (size_t i = next_map->n_metaservers; i-- > 0;) {
        Pb__Metaserver *server = next_map->metaservers[i];
        server->voter = server->leaving = false;
        server->vote_wish = PB__VOTE_WISH__VOTE_IF_NEEDED;
        next_map_mark_up(next_map, server->id);
        if (ids_find(request->survivors, request->n_survivors, server->id) < 0)
            remove_metaserver(next_map, i);
    }
    next_map_choose_voters(next_map);

    /* The lost servers may have gone on without the survivors, so any tail may be missing. */
    for (size_t i = 0; i < next_map->n_partitions; i++) {
        next_map->partitions[i]->epoch += REBUILD_LEAP;
        for (size_t copy = 0; copy < next_map->partitions[i]->n_copies; copy++)
            restart_copy(next_map->partitions[i], copy, true);
    }
    return 0;
}
