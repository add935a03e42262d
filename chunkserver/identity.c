#include <errno.h>

#include "base/checksum.h"
#include "base/log.h"
#include "chunkserver/parts.h"
#include "chunkserver/store/label.h"

#define IDENTITY_FILE "identity"
#define OWNER_FILE "owner"

enum { FIELD_ID, FIELD_FOUNDING, FIELD_NAME };

int identity_save(struct chunkserver *server, uint64_t id, uint64_t founding)
{
    uint64_t label[LABEL_FIELDS] = {id, founding};
    int error = label_save(server->env, server->config, IDENTITY_FILE, LABEL_SERVER, label);
    if (error && error != -ECANCELED)
        log_error(server->env, "cannot write to the data folder: %s", error_text(error));
    if (!error) {
        server->id = id;
        server->founding = founding;
    }
    return error;
}

/* ---- What the disks say ---- */

static uint64_t hash_name(const struct chunkserver *server)
{
    return checksum(server->node->name, strlen(server->node->name));
}

static bool load_from(struct disk *disk, const char *name, const char *kind,
                      uint64_t label[LABEL_FIELDS])
{
    g_autofree char *path = disk_path(disk, name), *why = NULL;
    return label_load(disk->env, disk->config, path, kind, label, &why) == 0;
}

void identity_mark_disks(struct chunkserver *server)
{
    const uint64_t owner[LABEL_FIELDS] = {server->id, server->founding, hash_name(server)};
    for (guint i = 0; i < server->store->disks->len; i++) {
        struct disk *disk = server->store->disks->pdata[i];
        uint64_t label[LABEL_FIELDS];
        if (disk->failure || (load_from(disk, OWNER_FILE, LABEL_OWNER, label) &&
                              memcmp(label, owner, sizeof owner) == 0))
            continue;
        g_autofree char *path = disk_path(disk, OWNER_FILE);
        int error = label_save(server->env, server->config, path, LABEL_OWNER, owner);
        if (error && error != -ECANCELED)
            log_warning(server->env,
                        "cannot write %s: %s. Until a start can, that disk is of no use without "
                        "the data folder",
                        path, error_text(error));
    }
}

/*
 * Gives a disk that a server of this name has owned, unless some disk is of the present id. The
 * name keeps a disk that was moved here from making this server the twin of a running one.
 */
static struct disk *find_owned_disk(struct chunkserver *server, uint64_t owner[LABEL_FIELDS])
{
    struct disk *found = NULL;
    for (guint i = 0; i < server->store->disks->len; i++) {
        struct disk *disk = server->store->disks->pdata[i];
        uint64_t label[LABEL_FIELDS];
        if (!load_from(disk, "disk", LABEL_DISK, label))
            continue;
        if (label[FIELD_ID] == server->id)
            return NULL;
        if (!found && load_from(disk, OWNER_FILE, LABEL_OWNER, owner) &&
            owner[FIELD_ID] == label[FIELD_ID] && owner[FIELD_NAME] == hash_name(server))
            found = disk;
    }
    return found;
}

/* ---- A data folder without an identity ---- */

/* What may lie in a data folder that has never been used. */
static bool is_harmless(const struct node_config *node, const char *name)
{
    for (char **disk = node->disks; disk && *disk; disk++) {
        g_auto(GStrv) steps = g_strsplit(*disk, "/", -1); /* even an absolute path may lead here */
        if (g_strv_contains((const char *const *)steps, name))
            return true;
    }
    return name[0] == '.' || g_str_equal(name, "lost+found") ||
           g_str_equal(name, IDENTITY_FILE ".new");
}

/* With a disk that it has owned, the folder may have lost only some of its files. */
static int check_unused(struct chunkserver *server, const struct disk *owned)
{
    static const char *const own[] = {"index", "scrub", "scrub.new", NULL};
    if (owned && g_str_equal(owned->folder, "."))
        return 0;
    g_autoptr(GPtrArray) names = NULL;
    int error = server->env->ops->list(server->env, ".", &names);
    if (error && error != -ECANCELED)
        log_error(server->env, "cannot list the data folder: %s", error_text(error));
    for (guint i = 0; !error && i < names->len; i++) {
        const char *name = names->pdata[i];
        if (is_harmless(server->node, name) || (owned && g_strv_contains(own, name)))
            continue;
        log_error(server->env,
                  "the data folder is left untouched: it is not empty, and not a "
                  "chunkserver's (it holds \"%s\", but no file \"" IDENTITY_FILE "\")",
                  name);
        error = -ERR_FOREIGN_STORE;
    }
    return error;
}

int identity_load(struct chunkserver *server)
{
    uint64_t label[LABEL_FIELDS] = {0}, owner[LABEL_FIELDS] = {0};
    g_autofree char *why = NULL;
    int error = label_load(server->env, server->config, IDENTITY_FILE, LABEL_SERVER, label, &why);
    if (error && error != -ENOENT) {
        if (error != -ECANCELED)
            log_error(server->env, "the data folder is left untouched: %s", why);
        return error;
    }
    server->id = label[FIELD_ID];
    server->founding = label[FIELD_FOUNDING];
    const struct disk *owned = find_owned_disk(server, owner);
    if (error && (error = check_unused(server, owned)))
        return error;
    if (owned) {
        log_info(server->env, "this server's identity is taken from disk \"%s\"", owned->folder);
        return identity_save(server, owner[FIELD_ID], owner[FIELD_FOUNDING]);
    }
    if (!server->id)
        return identity_save(server, env_random(server->env) | 1, 0);
    /* The run that wrote the file may have died before its name was on disk. */
    return server->env->ops->sync_folder(server->env, ".");
}
