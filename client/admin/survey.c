#include "client/admin/survey.h"

#include <errno.h>

#define LOOK_NS MILLISECONDS(20) /* how often a silent link is checked for a refusal */

static void inquiry_clear(void *argument)
{
    struct inquiry *inquiry = argument;
    g_free(inquiry->address);
    rpc_reply_clear(&inquiry->reply);
    g_free(inquiry->why_not);
}

GArray *inquiries_create(void)
{
    GArray *inquiries = g_array_new(FALSE, FALSE, sizeof(struct inquiry));
    g_array_set_clear_func(inquiries, inquiry_clear);
    return inquiries;
}

const struct inquiry *inquiries_find(const GArray *inquiries, const char *address,
                                     const struct rpc_method *method)
{
    for (guint i = 0; i < inquiries->len; i++) {
        const struct inquiry *inquiry = &g_array_index(inquiries, struct inquiry, i);
        if (inquiry->method == method && strcmp(inquiry->address, address) == 0)
            return inquiry;
    }
    return NULL;
}

void inquiries_add(GArray *inquiries, const char *address, const struct rpc_method *method,
                   const void *body)
{
    if (inquiries_find(inquiries, address, method))
        return;
    struct inquiry inquiry = {g_strdup(address), method, body, .result = -ERR_UNFINISHED};
    g_array_append_val(inquiries, inquiry);
}

struct asking {
    const struct admin *admin;
    struct inquiry *inquiry;
    uint64_t deadline_ns;
    link_id link;
};

/* Gives up early on a link that is refused or denied. */
static int check_link(void *context)
{
    const struct asking *asking = context;
    enum link_state state = rpc_link_state(asking->admin->rpc, asking->link, NULL);
    return state == LINK_REFUSED ? -ECONNREFUSED : state == LINK_DENIED ? -EACCES : 0;
}

static char *describe_failure(const struct asking *asking)
{
    const struct inquiry *inquiry = asking->inquiry;
    if (inquiry->result == -ERR_UNKNOWN_METHOD)
        return g_strdup("it is still starting, or too old");
    if (inquiry->reply.answered)
        return g_strdup(inquiry->reply.why ?: error_text(inquiry->result));
    const char *why = NULL;
    bool connected = rpc_link_state(asking->admin->rpc, asking->link, &why) == LINK_UP;
    return g_strdup(connected || !why ? "no answer" : why);
}

static void ask(void *argument)
{
    struct asking *asking = argument;
    struct inquiry *inquiry = asking->inquiry;
    struct rpc *rpc = asking->admin->rpc;
    asking->link = rpc_dial(rpc, inquiry->address, inquiry->method->lane);
    struct rpc_request request = {inquiry->method, inquiry->body};
    struct rpc_patience patience = {RPC_GAP_NS, .check_ns = LOOK_NS, check_link, asking};
    inquiry->result = rpc_call_patiently(rpc, asking->link, &request, &patience,
                                         asking->deadline_ns, &inquiry->reply);
    if (inquiry->result)
        inquiry->why_not = describe_failure(asking);
}

int inquiries_make(const struct admin *admin, GArray *inquiries, uint64_t timeout_ns)
{
    g_autofree struct asking *askings = g_new(struct asking, inquiries->len);
    struct fiber_group group = {0};
    for (guint i = 0; i < inquiries->len; i++) {
        struct inquiry *inquiry = &g_array_index(inquiries, struct inquiry, i);
        askings[i] = (struct asking){admin, inquiry, env_after(admin->env, timeout_ns)};
        if (inquiry->result == -ERR_UNFINISHED)
            fiber_group_spawn(admin->env, &group, ask, &askings[i]);
    }
    fiber_group_join(admin->env, &group);
    return fiber_sleep(admin->env, 0);
}

/* ---- Metaservers ---- */

static const Pb__Description *description_at(const struct survey *survey, guint index)
{
    const Pb__Description *description =
        g_array_index(survey->inquiries, struct inquiry, index).reply.body;
    return description && description->self ? description : NULL;
}

static void take_newest_map(const struct admin *admin, struct survey *survey)
{
    for (guint i = 0; i < survey->inquiries->len; i++) {
        const Pb__Description *description = description_at(survey, i);
        GBytes *packed = g_array_index(survey->inquiries, struct inquiry, i).reply.data;
        if (!description || !packed ||
            (survey->map && description->map_version <= survey->map->pb->version))
            continue;
        g_autoptr(cluster_map) map = map_decode(packed);
        if (map && map->pb->cluster_id == admin->config->cluster_id) {
            router_offer_map(admin->router, map);
            map_unref(survey->map);
            survey->map = g_steal_pointer(&map);
        }
    }
}

static void add_addresses(struct survey *survey, char **addresses)
{
    for (; addresses && *addresses; addresses++)
        inquiries_add(survey->inquiries, *addresses, &method_describe_member, NULL);
}

static void add_members(struct survey *survey, const struct map *map)
{
    for (size_t i = 0; map && i < map->pb->n_metaservers; i++)
        inquiries_add(survey->inquiries, map->pb->metaservers[i]->address, &method_describe_member,
                      NULL);
}

int survey_take(const struct admin *admin, uint64_t timeout_ns, struct survey *survey)
{
    *survey = (struct survey){.inquiries = inquiries_create()};
    add_addresses(survey, admin->config->metaservers);
    add_addresses(survey, admin->config->all_metaservers);
    add_members(survey, router_map(admin->router));
    for (guint asked = 0; asked < survey->inquiries->len;) {
        asked = survey->inquiries->len;
        int error = inquiries_make(admin, survey->inquiries, timeout_ns);
        if (error)
            return error;
        take_newest_map(admin, survey);
        add_members(survey, survey->map);
    }
    return 0;
}

void survey_clear(struct survey *survey)
{
    g_clear_pointer(&survey->map, map_unref);
    g_clear_pointer(&survey->inquiries, g_array_unref);
}

const Pb__Description *survey_member(const struct survey *survey, uint64_t id)
{
    const Pb__Metaserver *entry = survey->map ? map_metaserver(survey->map, id) : NULL;
    for (guint i = 0; entry && !entry->replaced && i < survey->inquiries->len; i++) {
        const Pb__Description *description = description_at(survey, i);
        if (description && description->self->id == id &&
            description->standing != PB__STANDING__STANDING_RETIRED)
            return description;
    }
    return NULL;
}

const Pb__Metaserver *survey_leader(const struct survey *survey)
{
    for (guint i = 0; survey->map && i < survey->inquiries->len; i++) {
        const Pb__Description *description = description_at(survey, i);
        if (description && description->leader == description->self->id &&
            survey_member(survey, description->leader))
            return map_metaserver(survey->map, description->leader);
    }
    return NULL;
}

size_t survey_count_voters(const struct survey *survey, bool only_answering)
{
    size_t count = 0;
    for (size_t i = 0; survey->map && i < survey->map->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = survey->map->pb->metaservers[i];
        count += server->voter && (!only_answering || survey_member(survey, server->id));
    }
    return count;
}
