/* Calls on a few names in a few directories, so that they collide. Each round's history must be
 * linearizable. An inode's owner is its tag in the model, so even one whose creator never got an
 * answer is recognised. */
#include <stdio.h>
#include <sys/xattr.h>

#include "sim/check/linear.h"
#include "sim/workload/activity.h"

#define RECENT 6
#define XATTR_NAME "user.note"

struct names {
    struct run *run;
    struct model start;
    GArray *calls;

    uint64_t inos[MODEL_INODES]; /* 0 until one is seen */
    bool is_directory[MODEL_INODES], taken[MODEL_INODES];
    uint8_t recent_directories[RECENT], recent_inodes[RECENT];
    uint16_t last_xattr;
};

static void *create(struct run *run)
{
    struct names *names = g_new0(struct names, 1);
    names->run = run;
    names->calls = g_array_new(FALSE, FALSE, sizeof(struct call));
    names->inos[TAG_ROOT] = ROOT_INO;
    names->is_directory[TAG_ROOT] = names->taken[TAG_ROOT] = true;
    return names;
}

static void destroy(void *state)
{
    struct names *names = state;
    g_array_unref(names->calls);
    g_free(names);
}

/* ---- Tags ---- */

static struct span name_of(uint8_t name)
{
    return span_of(&"abcdefgh"[name], 1);
}

static uint8_t tag_of(const struct names *names, uint64_t ino)
{
    for (unsigned tag = 0; tag < MODEL_INODES; tag++)
        if (names->inos[tag] == ino)
            return tag;
    return TAG_UNSEEN;
}

static uint8_t learn(struct names *names, struct worker *worker, const struct stat *stat)
{
    uint32_t tag = stat->st_uid;
    uint8_t known = tag_of(names, stat->st_ino);
    if (tag >= MODEL_INODES || !names->taken[tag]) {
        run_fail(names->run, "%s found #%u, whose making had failed or never began", worker->name,
                 tag);
        return TAG_ROOT;
    }
    if (known != tag && (known != TAG_UNSEEN || names->inos[tag]))
        run_fail(names->run,
                 "%s found #%u as inode %" PRIu64 ": a call ran twice, or a number was "
                 "given out twice",
                 worker->name, tag, (uint64_t)stat->st_ino);
    names->inos[tag] = stat->st_ino;
    names->recent_inodes[rng_below(&worker->rng, RECENT)] = (uint8_t)tag;
    if (S_ISDIR(stat->st_mode) && !memchr(names->recent_directories, (int)tag, RECENT))
        names->recent_directories[rng_between(&worker->rng, 1, RECENT - 1)] = (uint8_t)tag;
    return (uint8_t)tag;
}

/* ---- The history ---- */

static void begin(struct worker *worker, struct call *call)
{
    call->began = run_tick(worker->run);
    call->began_ns = world_now(worker->run->sim->world);
    call->caller = worker->name;
}

/* Says whether the call succeeded. */
static bool end(struct worker *worker, struct call *call, int result)
{
    worker->run->calls++;
    call->ended = run_tick(worker->run);
    call->ended_ns = world_now(worker->run->sim->world);
    call->result = MIN(result, 0);
    call->in_doubt = worker_dying(worker) || (result == -EINTR && worker->interrupted) ||
                     (result == -EIO && worker_may_be_fenced(worker) && worker->contended &&
                      client_losses(worker_client(worker)));
    return !call->in_doubt && !call->result;
}

static void record(struct names *names, const struct call *call)
{
    g_autofree char *what = call_describe(call);
    run_note(names->run, LINE_CALL, call->caller, "%s", what);
    bool for_want_of_space = call->result == -ENOSPC && names->run->space_ran_out;
    if (!for_want_of_space && !(call->in_doubt && call_only_reads(call)))
        g_array_append_val(names->calls, *call);
}

/* Records attributes as a call of their own, which is what they are for a client. */
static void record_attr(struct names *names, const struct call *during, uint8_t tag,
                        const struct client_attr *attr)
{
    bool directory = S_ISDIR(attr->stat.st_mode);
    struct call call = *during;
    call.kind = CALL_GETATTR;
    call.inode = tag;
    call.directory = call.name = 0;
    call.listed_ino = 0;
    call.value = (uint16_t)attr->stat.st_mode;
    call.links = (uint8_t)(directory ? attr->stat.st_nlink > 0 : attr->stat.st_nlink);
    call.parent = directory && tag != TAG_ROOT ? tag_of(names, attr->parent) : 0;
    if (call.parent != TAG_UNSEEN)
        record(names, &call);
}

/* ---- Reading ---- */

static uint8_t lookup(struct names *names, struct worker *worker, uint8_t directory, uint8_t name)
{
    struct call call = {CALL_LOOKUP, .directory = directory, .name = name};
    struct client_entry entry;
    begin(worker, &call);
    int result =
        client_lookup(worker_client(worker), names->inos[directory], name_of(name), &entry);
    bool found = end(worker, &call, result);
    if (found)
        call.inode = learn(names, worker, &entry.attr.stat);
    record(names, &call);
    if (found)
        record_attr(names, &call, call.inode, &entry.attr);
    return call.inode;
}

static bool getattr(struct names *names, struct worker *worker, uint8_t tag,
                    struct client_attr *out)
{
    struct call call = {CALL_GETATTR, .inode = tag};
    begin(worker, &call);
    bool found = end(worker, &call, client_getattr(worker_client(worker), names->inos[tag], out));
    if (found)
        record_attr(names, &call, learn(names, worker, &out->stat), out);
    else
        record(names, &call);
    return found;
}

static uint16_t getxattr_of(struct names *names, struct worker *worker, uint8_t tag)
{
    struct call call = {CALL_GETXATTR, .inode = tag};
    g_autoptr(GBytes) value = NULL;
    begin(worker, &call);
    int result =
        client_getxattr(worker_client(worker), names->inos[tag], span_of_text(XATTR_NAME), &value);
    if (end(worker, &call, result) && g_bytes_get_size(value) == 2)
        call.value = (uint16_t)get_big_endian(span_of_bytes(value).data, 2);
    record(names, &call);
    return call.value;
}

/* POSIX lets a listing see each name at a moment of its own. */
static void list(struct names *names, struct worker *worker, uint8_t directory)
{
    struct call whole = {CALL_LOOKUP, .directory = directory};
    g_autoptr(GPtrArray) entries = NULL;
    bool with_attrs = rng_chance(&worker->rng, 0.5);
    begin(worker, &whole);
    if (!end(worker, &whole,
             directory_list(worker_client(worker), names->inos[directory], with_attrs, &entries))) {
        record(names, &whole);
        return;
    }
    for (unsigned name = 0; name < MODEL_NAMES; name++) {
        struct call call = whole;
        call.name = name;
        call.result = -ENOENT;
        call.listed_ino = NEVER;
        for (guint i = 0; i < entries->len; i++) {
            const struct listed *entry = entries->pdata[i];
            if (!span_equal(span_of_text(entry->name), name_of(name)))
                continue;
            if (call.result == 0)
                run_fail(names->run, "%s listed #%u/%s twice", worker->name, directory,
                         entry->name);
            call.result = 0;
            call.listed_ino = entry->ino;
            call.inode = tag_of(names, entry->ino);
        }
        record(names, &call);
    }
}

/* ---- Changing ---- */

static int set_xattr(struct client *client, uint64_t ino, const struct call *call)
{
    uint8_t value[2];
    put_big_endian(value, call->value, 2);
    if (!call->value)
        return client_removexattr(client, ino, span_of_text(XATTR_NAME));
    return client_setxattr(client, ino, span_of_text(XATTR_NAME), span_of(value, 2),
                           (int)call->flags);
}

static int perform(struct names *names, struct client *client, const struct call *call,
                   struct client_entry *made)
{
    uint64_t directory = names->inos[call->directory], ino = names->inos[call->inode];
    struct span name = name_of(call->name);
    switch (call->kind) {
    case CALL_MAKE:
        return (S_ISDIR(call->value) ? client_mkdir : client_create)(
            client, &(struct client_user){.uid = call->inode}, directory, name, call->value, made);
    case CALL_LINK:
        return client_link(client, ino, directory, name, made);
    case CALL_UNLINK:
        return client_unlink(client, directory, name);
    case CALL_RMDIR:
        return client_rmdir(client, directory, name);
    case CALL_RENAME:
        return client_rename(client, directory, name, names->inos[call->to_directory],
                             name_of(call->to_name), call->flags);
    case CALL_CHMOD:
        return client_setattr(client, ino,
                              &(struct client_setattr){.set_mode = true, .mode = call->value},
                              &made->attr);
    default:
        return set_xattr(client, ino, call);
    }
}

static void change(struct names *names, struct worker *worker, struct call *call)
{
    struct client_entry made;
    begin(worker, call);
    bool done = end(worker, call, perform(names, worker_client(worker), call, &made));
    if (call->kind == CALL_MAKE && done)
        learn(names, worker, &made.attr.stat);
    else if (call->kind == CALL_MAKE && !call->in_doubt)
        names->taken[call->inode] = false;
    record(names, call);
}

/* Returns false when the model has no room left. */
static bool take_tag(struct names *names, struct call *call, uint16_t type)
{
    const bool *free_tag = memchr(names->taken, false, MODEL_INODES);
    if (!free_tag)
        return false;
    call->inode = (uint8_t)(free_tag - names->taken);
    call->value = type | 0755;
    names->taken[call->inode] = true;
    names->is_directory[call->inode] = S_ISDIR(type);
    return true;
}

static uint8_t draw_directory(struct names *names, struct rng *rng)
{
    return names->recent_directories[rng_below(rng, RECENT)];
}

static void draw_change(struct names *names, struct worker *worker)
{
    struct rng *rng = &worker->rng;
    uint8_t inode = names->recent_inodes[rng_below(rng, RECENT)];
    struct call call = {
        .kind = RNG_PICK(rng, CALL_MAKE, CALL_MAKE, CALL_MAKE, CALL_MAKE, CALL_RENAME, CALL_RENAME,
                         CALL_RENAME, CALL_RENAME, CALL_LINK, CALL_UNLINK, CALL_UNLINK, CALL_RMDIR,
                         CALL_RMDIR, CALL_CHMOD, CALL_SETXATTR),
    };
    if (call.kind <= CALL_RENAME) {
        call.directory = draw_directory(names, rng);
        call.name = (uint8_t)rng_below(rng, MODEL_NAMES);
    }
    if (call.kind == CALL_MAKE && !take_tag(names, &call, RNG_PICK(rng, S_IFDIR, S_IFREG)))
        return;
    if (call.kind == CALL_LINK && names->is_directory[inode])
        return;
    if (call.kind == CALL_LINK || call.kind > CALL_RENAME)
        call.inode = inode;
    if (call.kind == CALL_RENAME) {
        call.to_directory = draw_directory(names, rng);
        call.to_name = (uint8_t)rng_below(rng, MODEL_NAMES);
        call.flags = RNG_PICK(rng, 0, 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE);
    } else if (call.kind == CALL_CHMOD) {
        call.value = (uint16_t)(rng_below(rng, 01000) | S_IXOTH); /* fetches go through the root */
    } else if (call.kind == CALL_SETXATTR && rng_chance(rng, 0.8)) {
        call.value = ++names->last_xattr;
        call.flags = RNG_PICK(rng, 0, 0, XATTR_CREATE, XATTR_REPLACE);
    }
    change(names, worker, &call);
}

static void step(void *state, struct worker *worker)
{
    struct names *names = state;
    struct rng *rng = &worker->rng;
    struct client_attr attr;
    uint8_t directory = draw_directory(names, rng);
    uint8_t inode = names->recent_inodes[rng_below(rng, RECENT)];
    uint64_t roll = rng_below(rng, worker->only_reads ? 8 : 32);
    if (roll < 4)
        lookup(names, worker, directory, (uint8_t)rng_below(rng, MODEL_NAMES));
    else if (roll < 6)
        list(names, worker, directory);
    else if (roll < 7)
        getattr(names, worker, inode, &attr);
    else if (roll < 8)
        getxattr_of(names, worker, inode);
    else
        draw_change(names, worker);
}

/* ---- Between rounds ---- */

/* Reads the tree below `tag` into `found`, by calls that join the history. */
static void walk(struct names *names, struct worker *auditor, uint8_t tag, struct model *found)
{
    struct model_inode *inode = &found->inodes[tag];
    struct client_attr attr;
    if (inode->links++ || names->run->failure)
        return;
    if (!getattr(names, auditor, tag, &attr)) {
        run_fail(names->run, "the tree is broken: #%u has a name, but cannot be read", tag);
        return;
    }
    inode->mode = (uint16_t)attr.stat.st_mode;
    inode->xattr = getxattr_of(names, auditor, tag);
    if (!S_ISDIR(inode->mode))
        return;
    list(names, auditor, tag);
    for (unsigned name = 0; name < MODEL_NAMES; name++) {
        uint8_t child = inode->entries[name] = lookup(names, auditor, tag, name);
        if (child != TAG_NONE && names->is_directory[child])
            found->inodes[child].parent = tag;
        if (child != TAG_NONE)
            walk(names, auditor, child, found);
    }
}

static void check_history(struct names *names)
{
    bool seen[MODEL_INODES];
    for (size_t tag = 0; tag < MODEL_INODES; tag++)
        seen[tag] = names->inos[tag] != 0;
    for (guint i = 0; i < names->calls->len; i++) {
        struct call *call = &g_array_index(names->calls, struct call, i);
        if (call->listed_ino && !call->result)
            call->inode = tag_of(names, call->listed_ino);
    }
    g_autofree char *why =
        names->run->failure ? NULL : linear_check(&names->start, names->calls, seen);
    if (why)
        run_fail(names->run, "the namespace is not linearizable: %s", why);
    g_array_set_size(names->calls, 0);
}

/* Takes the tree as it is for the start, and checks that it agrees with itself. */
static void adopt_tree(struct names *names, struct worker *auditor)
{
    names->start = (struct model){0};
    walk(names, auditor, TAG_ROOT, &names->start);
    check_history(names);
}

static void prepare(void *state, struct worker *auditor)
{
    struct names *names = state;
    if (!names->start.inodes[TAG_ROOT].links)
        adopt_tree(names, auditor);
}

/* A make that a power cut undid may have been done again, under another number. */
static void forget_numbers(struct names *names)
{
    memset(names->inos + 1, 0, sizeof names->inos - sizeof names->inos[0]);
    memset(names->recent_directories, TAG_ROOT, RECENT);
    memset(names->recent_inodes, TAG_ROOT, RECENT);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct names *names = state;
    struct model found = {0};
    if (after_power_cut) {
        check_history(names);
        forget_numbers(names);
        adopt_tree(names, auditor);
        return;
    }
    walk(names, auditor, TAG_ROOT, &found);
    check_history(names);
    names->start = found;
}

const struct activity activity_names = {
    .name = "names",
    .summary = "changes and reads of names, modes and xattrs must be linearizable",
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
