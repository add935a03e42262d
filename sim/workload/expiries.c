/* A user sets expiries, and root puts some of what they cover out of that user's reach. Just that
 * must stay, through any failover. */
#include "client/trees/trees.h"
#include "sim/cluster/paths.h"
#include "sim/workload/activity.h"

#define TOP "/expiries"
#define USER 1000
#define PAUSES_MAX                                                                                 \
    8 /* of about a second; a clock that has jumped may put an expiry off for hours */

/* Paths. The last may be NULL. */
struct fate {
    char *expires, *goes, *stays;
};

static void fate_free(void *item)
{
    struct fate *fate = item;
    g_free(fate->expires);
    g_free(fate->goes);
    g_free(fate->stays);
    g_free(fate);
}

static int give(struct client *client, const char *path, uint32_t uid, uint32_t mode)
{
    struct stat found;
    struct client_attr attr;
    struct client_setattr change = {
        .set_mode = true, .mode = mode & ALLPERMS, .set_uid = true, .uid = uid};
    return path_stat(client, path, &found) ?: client_setattr(client, found.st_ino, &change, &attr);
}

static int make(struct client *client, const char *path, uint32_t uid, uint32_t mode)
{
    return path_make(client, path, mode) ?: give(client, path, uid, mode);
}

/* The user may write the last, but not get to it. */
static void prepare(void *fates, struct worker *auditor)
{
    static const struct {
        const char *path;
        uint32_t mode;
    } folders[] = {
        {TOP, 0777}, {TOP "/read-only", 0755}, {TOP "/closed", 0700}, {TOP "/closed/open", 0777}};
    for (size_t i = 0; i < G_N_ELEMENTS(folders); i++)
        if (worker_ensure(auditor, folders[i].path, S_IFDIR))
            worker_did(auditor, give(worker_client(auditor), folders[i].path, 0, folders[i].mode),
                       "chmod %s", folders[i].path);
}

static int expire_directory(struct client *client, const char *path, struct fate *fate)
{
    g_autofree char *roots = g_strconcat(path, "/roots", NULL);
    fate->goes = g_strconcat(path, "/file", NULL);
    fate->stays = g_strconcat(roots, "/file", NULL);
    int error = make(client, path, USER, S_IFDIR | 0755) ?: make(client, roots, 0, S_IFDIR | 0755);
    if (!error)
        error = path_make(client, fate->goes, S_IFREG) ?: path_make(client, fate->stays, S_IFREG);
    return error ? error : let_expire(client, USER, path);
}

/* The link or the move races with the expiry, and counts only if it wins. */
static int expire_file(struct worker *worker, const char *path, struct fate *fate)
{
    struct client *client = worker_client(worker);
    int error = make(client, path, USER, S_IFREG | 0644) ?: let_expire(client, USER, path);
    if (error)
        return error;
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 0, 0, 0, 2500)));
    const char *folder = rng_chance(&worker->rng, 0.5) ? TOP "/read-only" : TOP "/closed/open";
    g_autofree char *to = g_strconcat(folder, strrchr(path, '/'), NULL);
    error = rng_chance(&worker->rng, 0.5) ? path_link(client, path, to)
                                          : path_rename(client, path, to, 0);
    fate->goes = g_strdup(path);
    fate->stays = error ? NULL : g_steal_pointer(&to);
    return error == -ENOENT || error == -ESTALE ? 0 : error;
}

static void step(void *fates, struct worker *worker)
{
    if (worker->only_reads)
        return;
    g_autofree char *path = g_strdup_printf(TOP "/%" PRIu64, run_tick(worker->run));
    struct fate *fate = g_new0(struct fate, 1);
    fate->expires = g_strdup(path);
    int error = rng_chance(&worker->rng, 0.3) ? expire_directory(worker_client(worker), path, fate)
                                              : expire_file(worker, path, fate);
    if (worker_did(worker, error, "expire %s", path))
        g_ptr_array_add(fates, fate);
    else
        fate_free(fate);
}

static bool is_pending(struct client *client, const char *path)
{
    struct stat found;
    autofree_message(Pb__Inode) inode = NULL;
    int error = path_stat(client, path, &found) ?: trees_get_inode(client, found.st_ino, &inode);
    return error ? error != -ENOENT && error != -ESTALE : inode->expires_sec != 0;
}

static void judge(const struct fate *fate, struct worker *auditor, int *pauses)
{
    struct client *client = worker_client(auditor);
    for (; is_pending(client, fate->expires); worker_pause(auditor, SECONDS(2)))
        if (++*pauses > PAUSES_MAX)
            return;
    struct stat found;
    int error = path_stat(client, fate->goes, &found);
    if (!error)
        run_fail(auditor->run, "an expiry left what its user could remove: %s", fate->goes);
    else if (error != -ENOENT)
        worker_did(auditor, error, "stat %s", fate->goes);

    error = fate->stays ? path_stat(client, fate->stays, &found) : 0;
    if (error == -ENOENT)
        run_fail(auditor->run, "an expiry removed what its user could not: %s", fate->stays);
    else if (error)
        worker_did(auditor, error, "stat %s", fate->stays);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *fates = state;
    int pauses = 0;
    for (guint i = 0; i < fates->len && !after_power_cut; i++)
        judge(fates->pdata[i], auditor, &pauses);
    g_ptr_array_set_size(fates, 0);
}

const struct activity activity_expiries = {
    .name = "expiries",
    .summary = "an expiry must remove all that its user could, and nothing else",
    .free_item = fate_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
