/* The changes that primaries, cells and operators ask for. */
#include <errno.h>

#include "format/chunk.h"
#include "format/limits.h"
#include "format/named_key.h"
#include "metaserver/membership/next_map.h"

#define SETTINGS_MAX 256
#define INHERITED_MAX 4096
#define SETTING_BYTES_MAX 1024

G_GNUC_PRINTF(3, 4) static int refuse(char **why, int error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    *why = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return error;
}

/* ---- Copies ---- */

static bool may_join(const Pb__Metaserver *server, uint64_t map_version)
{
    return server && server->up && !server->witness && !server->leaving && server->run &&
           server->run_since <= map_version;
}

static bool may_change(const Pb__Map *map, const Pb__PartitionChange *change, uint64_t map_version)
{
    const Pb__Partition *partition = map->partitions[change->partition];
    if (!change->n_copies || change->n_copies > COPIES_MAX)
        return false;
    int primary = partition_find_copy(partition, change->copies[0]);
    if (primary < 0 || (primary > 0 && !next_map_metaserver(map, change->copies[0])->up))
        return false;

    uint32_t staying = 0;
    for (size_t i = 0; i < change->n_copies; i++) {
        for (size_t earlier = 0; earlier < i; earlier++)
            if (change->copies[earlier] == change->copies[i])
                return false;
        int index = partition_find_copy(partition, change->copies[i]);
        if (index >= 0)
            staying |= 1U << index;
        else if (!may_join(next_map_metaserver(map, change->copies[i]), map_version))
            return false;
    }
    bool keeps_an_intact_copy = staying & ~partition->rebooted;
    return keeps_an_intact_copy || change->confirm || partition_all_rebooted(partition);
}

static void change_copies(Pb__Map *next_map, const Pb__PartitionChange *change,
                          uint64_t map_version)
{
    Pb__Partition *partition = next_map->partitions[change->partition];
    if (!may_change(next_map, change, map_version)) {
        partition->epoch++;
        return;
    }
    bool new_primary = partition->copies[0] != change->copies[0];
    if (change->confirm)
        partition->rebooted = 0;
    partition_set_copies(partition, change->copies, change->n_copies);
    if (new_primary)
        partition->handed_over = change->handed_over;
}

static int set_copies(Pb__Map *next_map, const Pb__SetCopies *command, char **why)
{
    const Pb__Metaserver *proposer = next_map_metaserver(next_map, command->server);
    if (!proposer || proposer->incarnation != command->incarnation)
        return refuse(why, -ESTALE, "the map does not show this run of the server");
    for (size_t i = 0; i < command->n_changes; i++)
        if (command->changes[i]->partition >= next_map->n_partitions)
            return refuse(why, -EINVAL, "there is no partition %u", command->changes[i]->partition);

    for (size_t i = 0; i < command->n_changes; i++) {
        const Pb__PartitionChange *change = command->changes[i];
        const Pb__Partition *partition = next_map->partitions[change->partition];
        if (partition->epoch == change->epoch && partition_find_copy(partition, proposer->id) == 0)
            change_copies(next_map, change, command->map_version);
    }
    return 0;
}

/* ---- Chunkservers ---- */

static Pb__Chunkserver *next_map_chunkserver(const Pb__Map *map, uint64_t id)
{
    return (Pb__Chunkserver *)map_chunkserver(&(struct map){.pb = map}, id);
}

static int put_chunkservers(Pb__Map *next_map, const Pb__PutChunkservers *command)
{
    for (size_t i = 0; i < command->n_chunkservers; i++) {
        uint64_t id = command->chunkservers[i]->id;
        if (!id || next_map_is_removed(next_map, id) || next_map_metaserver(next_map, id))
            continue;
        Pb__Chunkserver *entry = message_copy(command->chunkservers[i]);
        const Pb__Chunkserver *old = next_map_chunkserver(next_map, id);
        entry->mode = old ? old->mode : PB__CHUNKSERVER_MODE__READ_WRITE;
        list_delete_id(next_map->chunkservers, &next_map->n_chunkservers, id);
        list_insert(&next_map->chunkservers, &next_map->n_chunkservers, entry, list_compare_ids);
    }
    return 0;
}

static int remove_chunkservers(Pb__Map *next_map, const Pb__ServerIds *command, bool for_good)
{
    for (size_t i = 0; i < command->n_ids; i++) {
        const Pb__Chunkserver *server = next_map_chunkserver(next_map, command->ids[i]);
        if (server && for_good)
            next_map_note_removed(next_map, server->id, server->name);
        list_delete_id(next_map->chunkservers, &next_map->n_chunkservers, command->ids[i]);
    }
    return 0;
}

static int set_mode(Pb__Map *next_map, const Pb__SetMode *command, char **why)
{
    Pb__Chunkserver *server = next_map_chunkserver(next_map, command->id);
    if (!server)
        return refuse(why, -ENOENT, "there is no such chunkserver");
    if (!protobuf_c_enum_descriptor_get_value(&pb__chunkserver_mode__descriptor, command->mode))
        return refuse(why, -EINVAL, "there is no mode %d", (int)command->mode);
    server->mode = command->mode;
    return 0;
}

static int inherit(Pb__Map *next_map, const Pb__Inherit *command, char **why)
{
    if (next_map->n_inherited + command->n_foundings > INHERITED_MAX ||
        command->n_removed_names > command->n_removed || command->least_epoch > INT64_MAX)
        return refuse(why, -EINVAL, "the cluster has been restored too often");
    for (size_t i = 0; i < command->n_foundings; i++) {
        if (map_admits_founding(next_map, command->foundings[i]))
            continue;
        next_map->inherited = g_renew(uint64_t, next_map->inherited, next_map->n_inherited + 1);
        next_map->inherited[next_map->n_inherited++] = command->foundings[i];
    }
    for (size_t i = 0; command->n_removed_names && i < command->n_removed; i++) {
        uint64_t id = command->removed[i]; /* several may have had one name */
        if (!next_map_is_removed(next_map, id) && !next_map_metaserver(next_map, id) &&
            !next_map_chunkserver(next_map, id))
            next_map_note_removed(next_map, id,
                                  command->removed_names[MIN(i, command->n_removed_names - 1)]);
    }
    for (size_t i = 0; i < next_map->n_partitions; i++)
        next_map->partitions[i]->epoch = MAX(next_map->partitions[i]->epoch, command->least_epoch);
    return 0;
}

/* ---- Settings ---- */

static int compare_settings(const void *left, const void *right)
{
    return strcmp(((const Pb__Setting *)left)->key, ((const Pb__Setting *)right)->key);
}

static int set_setting(Pb__Map *next_map, const Pb__Setting *setting, char **why)
{
    if (!*setting->key || strlen(setting->key) + strlen(setting->value) > SETTING_BYTES_MAX)
        return refuse(why, -EINVAL, "a setting needs a key, and may take up to %d bytes",
                      SETTING_BYTES_MAX);
    for (size_t i = 0; i < next_map->n_settings; i++)
        if (compare_settings(next_map->settings[i], setting) == 0)
            list_delete(next_map->settings, &next_map->n_settings, i);
    if (!*setting->value)
        return 0;
    if (next_map->n_settings >= SETTINGS_MAX)
        return refuse(why, -ENOSPC, "the map has %d settings already", SETTINGS_MAX);
    list_insert(&next_map->settings, &next_map->n_settings, message_copy(setting),
                compare_settings);
    return 0;
}

/* ---- Named keys ---- */

static int add_key(Pb__Map *next_map, const Pb__NamedKey *key, char **why)
{
    if (!key_id_is_valid(key->id) || !key_name_is_valid(key->name) ||
        key->path.len > WALK_BYTES_MAX)
        return refuse(why, -EINVAL, "the key's id, name or path is malformed");
    if (map_key(&(struct map){.pb = next_map}, key->id))
        return 0;
    for (size_t i = 0; i < next_map->n_keys; i++) {
        if (strcmp(next_map->keys[i]->name, key->name) == 0)
            return refuse(why, -EEXIST, "there is a key named %s already", key->name);
        if (key_tag(next_map->keys[i]->id) == key_tag(key->id))
            return refuse(why, -EBUSY, "another key has just taken that id; try again");
    }
    if (next_map->n_keys >= NAMED_KEYS_MAX)
        return refuse(why, -ENOSPC, "the cluster has %d named keys already", NAMED_KEYS_MAX);
    list_insert(&next_map->keys, &next_map->n_keys, message_copy(key), list_compare_ids);
    return 0;
}

/* ---- Fences ---- */

/* Emptying the list is a doubt, after which every client has to make sure of its locks. */
static int put_fences(Pb__Map *next_map, const Pb__Fences *command, char **why)
{
    if (command->n_fences > FENCES_MAX)
        return refuse(why, -EINVAL, "at most %d clients can be fenced at once", FENCES_MAX);
    if (next_map->n_fences + command->n_fences > FENCES_MAX) {
        while (next_map->n_fences)
            list_delete(next_map->fences, &next_map->n_fences, next_map->n_fences - 1);
        next_map->fences_cleared++;
    }
    for (size_t i = 0; i < command->n_fences; i++) {
        const Pb__Fence *wanted = command->fences[i];
        Pb__Fence *fence = (Pb__Fence *)map_fence(&(struct map){.pb = next_map}, wanted->client);
        if (fence) {
            fence->life = MAX(fence->life, wanted->life);
            fence->evicted_life = MAX(fence->evicted_life, wanted->evicted_life);
        } else {
            list_insert(&next_map->fences, &next_map->n_fences, message_copy(wanted),
                        list_compare_ids);
        }
    }
    return 0;
}

/* ---- Metaservers ---- */

static bool another_may_vote(const Pb__Map *map, const Pb__Metaserver *server)
{
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *other = map->metaservers[i];
        if (other != server && !other->leaving && other->vote_wish != PB__VOTE_WISH__VOTE_NEVER)
            return true;
    }
    return false;
}

static int check_removal(const Pb__Map *map, const Pb__Metaserver *server, bool force, char **why)
{
    bool holder = !server->witness && !server->leaving;
    size_t left = next_map_count_holders(map) - holder;
    size_t last_copies = server->up ? 0 : next_map_count_last_copies(map, server->id);
    if (!left || (holder && !last_copies && left < MIN(2, map->meta_copies)))
        return refuse(why, -EPERM,
                      "too few metaservers would be left to take changes; add one first");
    if (!another_may_vote(map, server))
        return refuse(why, -EPERM, "no other server may vote");
    if (!force && last_copies)
        return refuse(why, -EBUSY,
                      "it is down and has the only copy of %zu partitions; start it, or give up "
                      "the files and directories in them with --force",
                      last_copies);
    if (!force && holder && left < map->meta_copies)
        return refuse(why, -EBUSY,
                      "%zu metaservers would be left for %u copies; add one first, or use --force",
                      left, map->meta_copies);
    return 0;
}

static void abandon_copies(Pb__Map *next_map, const Pb__Metaserver *server)
{
    g_autofree uint64_t *others = g_new(uint64_t, next_map->n_metaservers);
    size_t count = 0;
    for (size_t i = 0; i < next_map->n_metaservers; i++)
        if (next_map->metaservers[i] != server)
            others[count++] = next_map->metaservers[i]->id;
    next_map_keep_only_copies_of(next_map, others, count);
}

static int set_leaving(Pb__Map *next_map, const Pb__SetLeaving *command, char **why)
{
    Pb__Metaserver *server = next_map_metaserver(next_map, command->id);
    if (command->leaving && next_map_is_removed(next_map, command->id))
        return 0;
    if (!server || (server->replaced && !command->leaving))
        return refuse(why, -ENOENT, "there is no such metaserver");
    int error = command->leaving ? check_removal(next_map, server, command->force, why) : 0;
    if (error)
        return error;

    server->leaving = command->leaving;
    if (command->leaving && command->force && !server->up)
        abandon_copies(next_map, server);
    return 0;
}

static int set_vote_wish(Pb__Map *next_map, const Pb__SetVoteWish *command, char **why)
{
    Pb__Metaserver *server = next_map_metaserver(next_map, command->id);
    if (!server)
        return refuse(why, -ENOENT, "there is no such metaserver");
    if (!protobuf_c_enum_descriptor_get_value(&pb__vote_wish__descriptor, command->wish))
        return refuse(why, -EINVAL, "there is no wish %d", (int)command->wish);
    if (command->wish == PB__VOTE_WISH__VOTE_NEVER && !another_may_vote(next_map, server))
        return refuse(why, -EPERM, "no other server may vote");
    server->vote_wish = command->wish;
    return 0;
}

int next_map_apply(Pb__Map *next_map, const Pb__Command *command, char **why)
{
    switch (command->kind_case) {
    case PB__COMMAND__KIND_SET_COPIES:
        return set_copies(next_map, command->set_copies, why);
    case PB__COMMAND__KIND_PUT_CHUNKSERVERS:
        return put_chunkservers(next_map, command->put_chunkservers);
    case PB__COMMAND__KIND_SET_MODE:
        return set_mode(next_map, command->set_mode, why);
    case PB__COMMAND__KIND_REMOVE_CHUNKSERVERS:
        return remove_chunkservers(next_map, command->remove_chunkservers, true);
    case PB__COMMAND__KIND_FORGET_CHUNKSERVERS:
        return remove_chunkservers(next_map, command->forget_chunkservers, false);
    case PB__COMMAND__KIND_SET_SETTING:
        return set_setting(next_map, command->set_setting, why);
    case PB__COMMAND__KIND_SET_LEAVING:
        return set_leaving(next_map, command->set_leaving, why);
    case PB__COMMAND__KIND_SET_VOTE_WISH:
        return set_vote_wish(next_map, command->set_vote_wish, why);
    case PB__COMMAND__KIND_INHERIT:
        return inherit(next_map, command->inherit, why);
    case PB__COMMAND__KIND_ADD_KEY:
        return add_key(next_map, command->add_key, why);
    case PB__COMMAND__KIND_REVOKE_KEY:
        list_delete_id(next_map->keys, &next_map->n_keys, command->revoke_key);
        return 0;
    case PB__COMMAND__KIND_FENCE:
        return put_fences(next_map, command->fence, why);
    default:
        return refuse(why, -EINVAL, "the leader does not know this kind of change");
    }
}
