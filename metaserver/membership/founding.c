/*
 * The first founder makes the first map, once every other configured metaserver has said that it
 * has none. So one that has lost its disk finds the cluster instead, however long that takes.
 */
#include "metaserver/membership/next_map.h"
#include "metaserver/membership/state.h"

static bool is_own(const struct membership *membership, const char *address)
{
    return strcmp(address, membership->runtime->node->address) == 0;
}

static bool is_blank_at(struct membership *membership, const char *address)
{
    const struct contact *contact = contact_at(membership, address);
    return contact && !contact->greeting->map_version &&
           contact_silence_ns(membership, contact) < 2 * membership->heartbeat_ns;
}

static void list_missing(struct membership *membership, char **addresses, GPtrArray *missing)
{
    for (; addresses && *addresses; addresses++)
        if (!is_own(membership, *addresses) && !is_blank_at(membership, *addresses) &&
            !g_ptr_array_find_with_equal_func(missing, *addresses, g_str_equal, NULL))
            g_ptr_array_add(missing, *addresses);
}

/* Returns what stands in the way, or NULL. */
static char *check_founders(const GPtrArray *founders)
{
    bool has_holder = false;
    for (guint i = 0; i < founders->len; i++) {
        const Pb__Metaserver *founder = founders->pdata[i];
        has_holder |= !founder->witness;
        for (guint j = 0; j < i; j++) {
            const Pb__Metaserver *other = founders->pdata[j];
            if (founder->id == other->id || strcmp(founder->name, other->name) == 0)
                return g_strdup_printf("the founders at %s and %s are both %s", other->address,
                                       founder->address, founder->name);
        }
    }
    return has_holder ? NULL : g_strdup("all the founders are witnesses");
}

static char *check_everyone_is_blank(struct membership *membership)
{
    g_autoptr(GPtrArray) missing = g_ptr_array_new();
    list_missing(membership, membership->config->metaservers, missing);
    list_missing(membership, membership->config->all_metaservers, missing);
    if (!missing->len)
        return NULL;
    g_ptr_array_add(missing, NULL);
    g_autofree char *list = g_strjoinv(", ", (char **)missing->pdata);
    return g_strdup_printf("it has no cluster map, and waits to hear from %s", list);
}

struct map *founding_map(struct membership *membership)
{
    const struct config *config = membership->config;
    char *why = check_everyone_is_blank(membership);
    if (why || !config->metaservers || !*config->metaservers ||
        !is_own(membership, *config->metaservers)) {
        member_explain(membership, why ? why : g_strdup("it waits for the first founder's map"));
        return NULL;
    }

    Pb__Metaserver self = member_self(membership);
    g_autoptr(GPtrArray) founders = g_ptr_array_new();
    for (char **address = config->metaservers; *address; address++)
        g_ptr_array_add(founders, is_own(membership, *address)
                                      ? &self
                                      : contact_at(membership, *address)->greeting->sender);
    why = check_founders(founders);
    if (why) {
        member_explain(membership, why);
        return NULL;
    }
    autofree_message(Pb__Map) next_map = next_map_found(&(struct founding){
        .cluster_id = config->cluster_id,
        .founding = env_random(membership->env) | 1,
        .partitions = config->partitions,
        .meta_copies = config->meta_copies,
        .founders = (const Pb__Metaserver *const *)founders->pdata,
        .founder_count = founders->len,
    });
    return next_map_finish(next_map, NULL);
}
