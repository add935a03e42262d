/*
 * The plan for a rename, made at the old name's partition.
 *
 * What the new name leads to is a guess, which its step confirms. A directory that changes parent
 * must not end up below itself, so the plan pins every directory above the place where it lands.
 * A *leaf* has nothing below it but files of its own partition, and so needs neither those
 * pins nor a disk.
 */
#include "metaserver/namespace/plan.h"

#define MISMATCHES_MAX 10000 /* more than any race explains: the tree is damaged */

struct ancestor {
    uint64_t ino, parent, path_hash;
};

struct learnt {
    int error; /* why a question got no answer */
    bool has_target;
    Pb__Entry target;
    GArray *above_to, *above_from; /* struct ancestor, upwards from that directory; or NULL */
};

static void learnt_free(void *argument)
{
    struct learnt *learnt = argument;
    g_clear_pointer(&learnt->above_to, g_array_unref);
    g_clear_pointer(&learnt->above_from, g_array_unref);
    g_free(learnt);
}

static struct learnt *learnt_of(struct lookups *lookups)
{
    if (!lookups->learnt) {
        lookups->learnt = g_new0(struct learnt, 1);
        lookups->forget = learnt_free;
    }
    return lookups->learnt;
}

/* A wait's own error ends the op; a partition's answer becomes the call's result. */
static int note_error(struct lookups *lookups, int error)
{
    if (error == -ETIMEDOUT || error == -EINTR || error == -ECANCELED)
        return error;
    learnt_of(lookups)->error = error;
    return 0;
}

static int look_up_target(void *argument)
{
    struct lookups *lookups = argument;
    const Pb__RenameRequest *request = lookups->request;
    Pb__LookupRequest question = PB__LOOKUP_REQUEST__INIT;
    question.directory = request->to_directory;
    question.name = request->to_name;
    g_auto(rpc_reply) answer = {0};
    int error = remote_call(lookups->engine, &method_lookup, id_partition(question.directory),
                            &question, &answer);
    const Pb__LookupReply *reply = answer.body;
    if (error || !reply->entry)
        return note_error(lookups, error ? error : -EPROTO);

    learnt_of(lookups)->target = entry_of(reply->entry->ino, reply->entry->type);
    learnt_of(lookups)->has_target = true;
    return 0;
}

/* Climbs until the root, a directory that is gone, or `stop`, above which nothing matters. */
static int climb(struct lookups *lookups, uint64_t ino, uint64_t stop, GArray **out)
{
    g_autoptr(GArray) above = g_array_new(FALSE, FALSE, sizeof(struct ancestor));
    while (ino && ino != ROOT_INO && ino != stop) {
        if (above->len == MOVE_DEPTH_MAX)
            return note_error(lookups, -ENAMETOOLONG);
        autofree_message(Pb__Inode) inode = NULL;
        int error = remote_get_inode(lookups->engine, ino, &inode);
        if (error && error != -ESTALE)
            return note_error(lookups, error);

        struct ancestor ancestor = {.ino = ino};
        if (inode)
            ancestor = (struct ancestor){ino, inode->parent, inode->path_hash};
        g_array_append_val(above, ancestor);
        ino = ancestor.parent;
    }
    *out = g_steal_pointer(&above);
    return 0;
}

static int climb_from_new_parent(void *argument)
{
    struct lookups *lookups = argument;
    const Pb__RenameRequest *request = lookups->request;
    return climb(lookups, request->to_directory, request->from_directory,
                 &learnt_of(lookups)->above_to);
}

static int climb_from_old_parent(void *argument)
{
    struct lookups *lookups = argument;
    const Pb__RenameRequest *request = lookups->request;
    return climb(lookups, request->from_directory, request->to_directory,
                 &learnt_of(lookups)->above_from);
}

static int find_target(struct op *op, struct lookups *lookups, Pb__Entry *out)
{
    const Pb__RenameRequest *request = lookups->request;
    const struct learnt *learnt = learnt_of(lookups);
    const Pb__Entry *guess = request->to_guess;
    if (id_partition(request->to_directory) == op->partition) {
        Pb__Inode *directory;
        int error = inode_load_directory(op, request->to_directory, &directory);
        return error ? error : entry_load(op, directory->ino, span_of_field(request->to_name), out);
    }
    if (!lookups->mismatches)
        *out = guess ? entry_of(guess->ino, guess->type) : NO_ENTRY;
    else if (learnt->has_target)
        *out = learnt->target;
    else
        return op_wait_for(op, look_up_target, lookups);
    return 0;
}

/* Pins the directories above, and says whether `moved` is among them. */
static bool pin_ancestors(struct plan *plan, const GArray *above, uint64_t moved)
{
    for (guint i = 0; i < above->len; i++) {
        const struct ancestor *ancestor = &g_array_index(above, struct ancestor, i);
        if (ancestor->ino == moved)
            return true;
        plan_pin(plan, ancestor->ino, ancestor->parent);
    }
    return false;
}

/* Pins what the move of a directory relies on, and sets the verdict if it would make a cycle. */
static int guard_against_cycles(struct plan *plan, struct lookups *lookups, Pb__Entry source,
                                Pb__Entry target)
{
    const Pb__RenameRequest *request = lookups->request;
    const struct learnt *learnt = learnt_of(lookups);
    if (request->from_directory == request->to_directory)
        return 0;
    if (S_ISDIR(source.type)) {
        if (!learnt->above_to)
            return op_wait_for(plan->op, climb_from_new_parent, lookups);
        if (pin_ancestors(plan, learnt->above_to, source.ino))
            plan->verdict = -EINVAL;
    }
    /* Without an exchange this only picks the error that Linux gives. */
    if (S_ISDIR(target.type) && (request->exchange || !S_ISDIR(source.type))) {
        if (!learnt->above_from)
            return op_wait_for(plan->op, climb_from_old_parent, lookups);
        if (pin_ancestors(plan, learnt->above_from, target.ino) && !plan->verdict)
            plan->verdict = request->exchange ? -EINVAL : -ENOTEMPTY;
    }
    return 0;
}

static int judge_types(Pb__Entry source, Pb__Entry target)
{
    if (!target.ino || S_ISDIR(source.type) == S_ISDIR(target.type))
        return 0;
    return S_ISDIR(source.type) ? -ENOTDIR : -EISDIR;
}

struct place {
    uint64_t directory, path_hash;
    struct span name;
    const Pb__Inode *trees_of; /* a directory that is in the same trees */
    Pb__Entry holds;
};

static Pb__RelinkStep *plan_move(struct plan *plan, struct place from, struct place to)
{
    Pb__RelinkStep *relink = plan_relink(plan, from.holds.ino);
    relink->replaces = S_ISREG(from.holds.type) && S_ISREG(to.holds.type);
    relink->old_directory = from.directory;
    relink->old_name = field_of_span(from.name);
    relink->new_directory = to.directory;
    relink->new_name = field_of_span(to.name);
    relink->trees = to.trees_of ? to.trees_of->trees : NULL;
    relink->n_trees = to.trees_of ? to.trees_of->n_trees : 0;
    relink->new_path_hash = to.directory ? path_hash_extend(to.path_hash, to.name) : 0;
    return relink;
}

static uint64_t new_parent_hash(struct lookups *lookups, const Pb__Inode *from_directory, bool leaf)
{
    const Pb__RenameRequest *request = lookups->request;
    const GArray *above = learnt_of(lookups)->above_to;
    if (request->to_directory == from_directory->ino)
        return from_directory->path_hash;
    if (leaf)
        return request->to_path_hash;
    return above && above->len ? g_array_index(above, struct ancestor, 0).path_hash : 0;
}

int plan_rename(struct plan *plan, const void *body)
{
    struct lookups *lookups = plan->lookups;
    const Pb__RenameRequest *request = body;
    struct place from = {request->from_directory, 0, span_of_field(request->from_name)};
    struct place to = {request->to_directory, 0, span_of_field(request->to_name)};
    if ((request->no_replace && request->exchange) || !to.directory)
        return -EINVAL;
    if (lookups->mismatches > MISMATCHES_MAX)
        return -EIO;

    Pb__Inode *directory;
    Pb__Entry source, target;
    int error = inode_load_directory(plan->op, from.directory, &directory);
    if (!error)
        error = entry_load(plan->op, from.directory, from.name, &source);
    if (!error)
        error = source.ino ? name_check(to.name) : -ENOENT;
    if (!error)
        error = learnt_of(lookups)->error;
    if (!error)
        error = find_target(plan->op, lookups, &target);
    if (error)
        return error;

    bool leaf = request->leaf && !lookups->mismatches && !request->exchange &&
                S_ISDIR(source.type) && source.ino != to.directory &&
                !judge_types(source, target) && router_map(plan->op->engine->router)->upgraded;
    if (request->no_replace && target.ino)
        plan->verdict = -EEXIST;
    else if (request->exchange && !target.ino)
        plan->verdict = -ENOENT;
    else if (source.ino != target.ino && !leaf)
        error = guard_against_cycles(plan, lookups, source, target);
    if (error)
        return error;
    if (!plan->verdict && !request->exchange)
        plan->verdict = judge_types(source, target);

    plan->check_only = plan->verdict || source.ino == target.ino;
    if (plan->check_only) {
        plan_set_entry(plan, from.directory, from.name, source, source);
        plan_set_entry(plan, to.directory, to.name, target, target);
        return 0;
    }

    from.path_hash = directory->path_hash;
    to.path_hash = new_parent_hash(lookups, directory, leaf);
    from.trees_of = to.trees_of = directory;
    from.holds = source;
    to.holds = target;
    plan->joining[0] = from.directory;
    plan->joining[1] = to.directory;
    /* First, so that a directory is not taken for empty because the source has just left it. */
    if (target.ino)
        plan_move(plan, to, request->exchange ? from : (struct place){0});
    plan_set_entry(plan, from.directory, from.name, source, request->exchange ? target : NO_ENTRY);
    Pb__SetEntryStep *landing = plan_set_entry(plan, to.directory, to.name, target, source);
    landing->check_trees = true;
    landing->trees = directory->trees;
    landing->n_trees = directory->n_trees;
    if (leaf) /* for an fsync of a file in it to see */
        plan_pin(plan, source.ino, from.directory);
    Pb__RelinkStep *move = plan_move(plan, from, to);
    move->written = request->written;
    move->leaf = leaf;

    /* fsync below a directory covers the names that lead to it, and syncs no ancestor. */
    plan->needs_disk =
        (S_ISDIR(source.type) && !leaf) || (request->exchange && S_ISDIR(target.type));
    return 0;
}
