#include "client/backup/inherit.h"

#include "client/admin/survey.h"
#include "client/session/session.h"
#include "format/chunk.h"
#include "ring/restore.h"

#define EPOCHS_SINCE_MAX (UINT64_C(1) << 32) /* more than can have passed since a backup */
#define PATIENCE_NS SECONDS(30)
#define INVENTORY_PATIENCE_NS SECONDS(3600)
#define POLL_NS MILLISECONDS(200)

static struct admin admin_of_client(struct client *client)
{
    return (struct admin){client->env, client->config, client->rpc, client->router};
}

static int change_map(struct client *client, const Pb__Command *command)
{
    struct admin admin = admin_of_client(client);
    g_autofree char *why = NULL;
    return admin_change_map(&admin, command, env_after(client->env, PATIENCE_NS), &why);
}

static int set_setting(struct client *client, const char *key, const char *value)
{
    Pb__Setting setting = PB__SETTING__INIT;
    setting.key = (char *)key;
    setting.value = (char *)value;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_SETTING;
    command.set_setting = &setting;
    return change_map(client, &command);
}

int inherit_set_stage(struct client *client, const char *value)
{
    return set_setting(client, SETTING_RESTORE, value);
}

/* ---- Chunkservers ---- */

static size_t count_absent(struct client *client, const Pb__BackupHead *head)
{
    size_t absent = 0;
    for (size_t i = 0; i < head->n_chunkservers; i++)
        absent += !map_chunkserver(router_map(client->router), head->chunkservers[i]);
    return absent;
}

/* Goes on without those that stay away: they may have been removed since. */
int inherit_chunkservers(struct client *client, const Pb__BackupHead *head,
                         struct restore_report *report)
{
    Pb__Inherit inherit = PB__INHERIT__INIT;
    inherit.foundings = head->foundings;
    inherit.n_foundings = head->n_foundings;
    inherit.least_epoch = head->epoch + EPOCHS_SINCE_MAX;
    if (head->map) {
        inherit.removed = head->map->removed;
        inherit.n_removed = head->map->n_removed;
        inherit.removed_names = head->map->removed_names;
        inherit.n_removed_names = head->map->n_removed_names;
    }
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_INHERIT;
    command.inherit = &inherit;
    int error = change_map(client, &command);
    uint64_t deadline_ns = env_after(client->env, PATIENCE_NS);
    while (!error && (report->absent_chunkservers = count_absent(client, head)) &&
           env_now(client->env) < deadline_ns) {
        router_refresh(client->router);
        error = fiber_sleep(client->env, POLL_NS);
    }
    return error;
}

static int ask_chunkservers(struct client *client, const struct rpc_method *method,
                            uint64_t timeout_ns, GArray *inquiries)
{
    const Pb__Map *map = router_map(client->router)->pb;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (map->chunkservers[i]->up)
            inquiries_add(inquiries, map->chunkservers[i]->address, method, NULL);
    struct admin admin = admin_of_client(client);
    return inquiries_make(&admin, inquiries, timeout_ns);
}

/* One that fails to reports by itself, later. */
int inherit_copies(struct client *client)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    return ask_chunkservers(client, &method_take_inventory, INVENTORY_PATIENCE_NS, inquiries);
}

/* ---- Named keys ---- */

static bool is_later(const Pb__Roster *roster, const Pb__Map *saved)
{
    return roster->founding == saved->founding ? roster->map_version > saved->version
                                               : !map_admits_founding(saved, roster->founding);
}

/* Gives the rosters from before the loss. They belong to the inquiries. */
static GPtrArray *list_rosters(const GArray *inquiries, uint64_t new_founding)
{
    GPtrArray *rosters = g_ptr_array_new();
    for (guint i = 0; i < inquiries->len; i++) {
        const Pb__Rosters *answer = g_array_index(inquiries, struct inquiry, i).reply.body;
        for (size_t r = 0; answer && r < answer->n_rosters; r++)
            if (answer->rosters[r]->founding != new_founding)
                g_ptr_array_add(rosters, answer->rosters[r]);
    }
    return rosters;
}

/* With no roster at all, nobody can tell that it was not. */
static bool may_be_revoked(const GPtrArray *rosters, const Pb__Map *saved, uint64_t key)
{
    for (guint i = 0; i < rosters->len; i++) {
        const Pb__Roster *roster = rosters->pdata[i];
        bool listed = false;
        for (size_t k = 0; k < roster->n_keys; k++)
            listed |= roster->keys[k] == key;
        if (!listed && is_later(roster, saved))
            return true;
    }
    return !rosters->len;
}

static int add_key(struct client *client, Pb__NamedKey *key)
{
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_ADD_KEY;
    command.add_key = key;
    int error = change_map(client, &command);
    return error == -EEXIST || error == -EBUSY ? 0 : error; /* a new key has taken its place */
}

static int inherit_keys(struct client *client, const Pb__Map *saved, struct restore_report *report)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    int error =
        saved->n_keys ? ask_chunkservers(client, &method_rosters, PATIENCE_NS, inquiries) : 0;
    g_autoptr(GPtrArray) rosters =
        list_rosters(inquiries, router_map(client->router)->pb->founding);
    for (size_t i = 0; i < saved->n_keys && !error; i++) {
        if (!may_be_revoked(rosters, saved, saved->keys[i]->id))
            error = add_key(client, saved->keys[i]);
        report->keys_left_out += !map_key(router_map(client->router), saved->keys[i]->id);
    }
    return error;
}

/* ---- The rest ---- */

/* Maintenance is for a short while, and would hold off the repair that may be needed now. */
static int inherit_mode(struct client *client, const Pb__Chunkserver *saved)
{
    if (saved->mode != PB__CHUNKSERVER_MODE__READ_ONLY &&
        saved->mode != PB__CHUNKSERVER_MODE__DRAINING)
        return 0;
    Pb__SetMode body = PB__SET_MODE__INIT;
    body.id = saved->id;
    body.mode = saved->mode;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_MODE;
    command.set_mode = &body;
    int error = change_map(client, &command);
    return error == -ENOENT ? 0 : error;
}

int inherit_map(struct client *client, const Pb__Map *saved, struct restore_report *report)
{
    int error = 0;
    for (size_t i = 0; i < saved->n_settings && !error; i++)
        if (!g_str_equal(saved->settings[i]->key, SETTING_RESTORE))
            error = set_setting(client, saved->settings[i]->key, saved->settings[i]->value);
    for (size_t i = 0; i < saved->n_chunkservers && !error; i++)
        error = inherit_mode(client, saved->chunkservers[i]);
    return error ? error : inherit_keys(client, saved, report);
}
