/*
 * The plan for a program's transaction. The client says only which names are to lead where. What
 * that does to each inode is worked out here, so that no request can leave the tree broken.
 */
#include "format/inode.h"
#include "metaserver/namespace/plan.h"

/* A name that an inode loses or gains. */
struct link_change {
    uint64_t ino;
    bool gains;
    const Pb__SetEntryStep *name;
    size_t order;
};

struct planning {
    struct plan *plan;
    const Pb__TransactRequest *request;
    GHashTable *directories; /* ino -> Pb__Inode, as looked up */
    GHashTable *drafts;
    GHashTable *new_parents; /* of directories: ino -> the address of its parent's */
    GHashTable *rooted;      /* directories that are known not to be in a cycle */
};

static GHashTable *number_table(GDestroyNotify free_value)
{
    return g_hash_table_new_full(hash_number, g_int64_equal, NULL, free_value);
}

static bool changes(const Pb__SetEntryStep *name)
{
    return name->old_entry->ino != name->new_entry->ino;
}

static int check_request(const Pb__TransactRequest *request)
{
    if (request->n_checks + request->n_names + request->n_edits + request->n_attrs +
                request->n_xattrs >
            TRANSACTION_ITEMS_MAX ||
        pb__transact_request__get_packed_size(request) > TRANSACTION_BYTES_MAX)
        return -E2BIG;
    for (size_t i = 0; i < request->n_names; i++) {
        const Pb__SetEntryStep *name = request->names[i];
        if (!name->old_entry || !name->new_entry || !name->directory ||
            (name->new_entry->ino != 0) != (name->new_entry->type != 0) ||
            (!changes(name) && name->old_entry->type != name->new_entry->type))
            return -EINVAL;
    }
    for (size_t i = 0; i < request->n_attrs; i++)
        if (request->attrs[i]->set_size || request->attrs[i]->set_copies)
            return -EINVAL;
    for (size_t i = 0; i < request->n_edits; i++) {
        const Pb__EditStep *edit = request->edits[i];
        if (edit->draft && id_partition(edit->draft) != id_partition(edit->ino))
            return -EINVAL;
    }
    return 0;
}

/* ---- Looking up each directory that changes, and all above one that a directory enters ---- */

static int learn(struct lookups *lookups, uint64_t ino, bool and_above)
{
    for (size_t depth = 0; ino && depth < MOVE_DEPTH_MAX; depth++) {
        Pb__Inode *inode = g_hash_table_lookup(lookups->learnt, &ino);
        if (!inode) {
            int error = remote_get_inode(lookups->engine, ino, &inode);
            if (error)
                return error == -ESTALE || error == -EIO ? 0 : error;
            g_hash_table_replace(lookups->learnt, &inode->ino, inode);
        }
        ino = and_above && ino != ROOT_INO ? inode->parent : 0;
    }
    return 0;
}

static int look_up_directories(void *argument)
{
    struct lookups *lookups = argument;
    const Pb__TransactRequest *request = lookups->request;
    lookups->learnt = number_table(message_free);
    lookups->forget = (GDestroyNotify)g_hash_table_unref;
    int error = 0;
    for (size_t i = 0; i < request->n_names && !error; i++) {
        const Pb__SetEntryStep *name = request->names[i];
        if (changes(name))
            error = learn(lookups, name->directory, S_ISDIR(name->new_entry->type));
    }
    return error;
}

/* ---- Planning ---- */

static gint compare_links(gconstpointer left, gconstpointer right)
{
    const struct link_change *a = left, *b = right;
    if (a->ino != b->ino)
        return a->ino < b->ino ? -1 : 1;
    return a->gains != b->gains ? a->gains - b->gains
                                : (a->order > b->order) - (a->order < b->order);
}

/* By inode; the names that it loses, and then those that it gains. */
static GArray *list_links(const Pb__TransactRequest *request)
{
    GArray *links = g_array_new(FALSE, FALSE, sizeof(struct link_change));
    for (size_t i = 0; i < request->n_names; i++) {
        const Pb__SetEntryStep *name = request->names[i];
        struct link_change both[] = {{name->old_entry->ino, false, name, i},
                                     {name->new_entry->ino, true, name, i}};
        for (size_t side = 0; changes(name) && side < G_N_ELEMENTS(both); side++)
            if (both[side].ino)
                g_array_append_val(links, both[side]);
    }
    g_array_sort(links, compare_links);
    return links;
}

/* Pins the directories above one that moves, so that it cannot end up below itself. A draft needs
 * that too, since it may have directories below it. */
static int guard_against_cycle(struct planning *planning, const uint64_t *moved)
{
    g_autoptr(GPtrArray) path = g_ptr_array_new();
    const uint64_t *at = moved;
    while (*at != ROOT_INO && !g_hash_table_contains(planning->rooted, at)) {
        if (path->len > MOVE_DEPTH_MAX) /* another move has come between */
            return -ERR_MISMATCH;
        g_ptr_array_add(path, (void *)at);
        const uint64_t *parent = g_hash_table_lookup(planning->new_parents, at);
        if (!parent) {
            const Pb__Inode *inode = g_hash_table_lookup(planning->directories, at);
            if (!inode || !inode->parent)
                return -ERR_MISMATCH;
            plan_pin(planning->plan, *at, inode->parent);
            parent = &inode->parent;
        }
        at = parent;
    }
    for (guint i = 0; i < path->len; i++)
        g_hash_table_add(planning->rooted, path->pdata[i]);
    return 0;
}

static int guard_against_cycles(struct planning *planning, const GArray *links)
{
    const struct link_change *all = (const void *)links->data;
    for (guint i = 0; i < links->len; i++)
        if (all[i].gains && S_ISDIR(all[i].name->new_entry->type))
            g_hash_table_insert(planning->new_parents, (void *)&all[i].ino,
                                (void *)&all[i].name->directory);
    int error = 0;
    for (guint i = 0; i < links->len && !error; i++)
        if (all[i].gains && S_ISDIR(all[i].name->new_entry->type))
            error = guard_against_cycle(planning, &all[i].ino);
    return error;
}

/* Either name may be NULL. */
static int relink(struct planning *planning, uint64_t ino, const Pb__SetEntryStep *from,
                  const Pb__SetEntryStep *to, bool adopt)
{
    Pb__RelinkStep *step = plan_relink(planning->plan, ino);
    step->adopt = adopt;
    if (from) {
        step->old_directory = from->directory;
        step->old_name = from->name;
    }
    if (!to)
        return 0;
    const Pb__Inode *parent = g_hash_table_lookup(planning->directories, &to->directory);
    step->new_directory = to->directory;
    step->new_name = to->name;
    step->new_path_hash = path_hash_extend(parent->path_hash, span_of_field(to->name));
    step->type = to->new_entry->type;
    step->replaces = !adopt && S_ISREG(step->type) && S_ISREG(to->old_entry->type);
    step->trees = parent->trees;
    step->n_trees = parent->n_trees;
    const Pb__Inode *old =
        from ? g_hash_table_lookup(planning->directories, &from->directory) : parent;
    return inode_has_just_trees(old, parent->trees, parent->n_trees) ? 0 : -EXDEV;
}

/* Drafts get their first names before any entry changes; all else follows that. */
static int plan_relinks(struct planning *planning, const GArray *links, bool adoptions)
{
    const struct link_change *all = (const void *)links->data;
    int error = 0;
    for (guint lost = 0, end = 0; lost < links->len && !error; lost = end) {
        uint64_t ino = all[lost].ino;
        guint lost_end = lost;
        for (; end < links->len && all[end].ino == ino; end++)
            lost_end += !all[end].gains;
        guint gained = lost_end;
        if (gained < end && g_hash_table_contains(planning->drafts, &ino)) {
            if (adoptions)
                error = relink(planning, ino, NULL, all[gained].name, true);
            gained++;
        }
        while (!adoptions && !error && (lost < lost_end || gained < end)) {
            const Pb__SetEntryStep *from = lost < lost_end ? all[lost++].name : NULL;
            error = relink(planning, ino, from, gained < end ? all[gained++].name : NULL, false);
        }
    }
    return error;
}

static int check_directories(const struct planning *planning)
{
    for (size_t i = 0; i < planning->request->n_names; i++) {
        const Pb__SetEntryStep *name = planning->request->names[i];
        if (changes(name) && !g_hash_table_contains(planning->directories, &name->directory))
            return -ERR_MISMATCH;
    }
    return 0;
}

static void plan_entries(struct planning *planning)
{
    for (size_t i = 0; i < planning->request->n_names; i++) {
        const Pb__SetEntryStep *name = planning->request->names[i];
        Pb__SetEntryStep *step =
            plan_set_entry(planning->plan, name->directory, span_of_field(name->name),
                           entry_of(name->old_entry->ino, name->old_entry->type),
                           entry_of(name->new_entry->ino, name->new_entry->type));
        const Pb__Inode *directory = g_hash_table_lookup(planning->directories, &name->directory);
        if (directory && !directory->draft) {
            step->check_trees = true;
            step->trees = directory->trees;
            step->n_trees = directory->n_trees;
        }
    }
}

static void plan_contents(struct plan *plan, const Pb__TransactRequest *request)
{
    for (size_t i = 0; i < request->n_edits; i++) {
        if (request->edits[i]->draft) { /* to lock it */
            Pb__CheckStep *check = op_new_message(plan->op, &pb__check_step__descriptor);
            check->ino = request->edits[i]->draft;
            plan_step(plan, PB__STEP__KIND_CHECK)->check = check;
        }
        plan_step(plan, PB__STEP__KIND_EDIT)->edit = request->edits[i];
    }
    for (size_t i = 0; i < request->n_xattrs; i++)
        plan_step(plan, PB__STEP__KIND_SET_XATTR)->set_xattr = request->xattrs[i];
    for (size_t i = 0; i < request->n_attrs; i++)
        plan_step(plan, PB__STEP__KIND_SET_ATTR)->set_attr = request->attrs[i];
}

int plan_transact(struct plan *plan, const void *body)
{
    struct lookups *lookups = plan->lookups;
    const Pb__TransactRequest *request = body;
    if (map_count_cuts(router_map(plan->op->engine->router)) > request->cuts)
        return -EAGAIN; /* its drafts may have lost their last changes */
    int error = check_request(request);
    if (error || !lookups->learnt)
        return error ? error : op_wait_for(plan->op, look_up_directories, lookups);
    plan->durable = plan->needs_disk = true;
    plan->mismatch_result = -ERR_MISMATCH; /* only the client can tell what to do about that */

    g_autoptr(GHashTable) drafts = number_table(NULL);
    g_autoptr(GHashTable) new_parents = number_table(NULL);
    g_autoptr(GHashTable) rooted = number_table(NULL);
    g_autoptr(GArray) links = list_links(request);
    struct planning planning = {plan, request, lookups->learnt, drafts, new_parents, rooted};
    for (size_t i = 0; i < request->n_drafts; i++)
        g_hash_table_add(drafts, &request->drafts[i]);
    for (size_t i = 0; i < request->n_checks; i++)
        plan_step(plan, PB__STEP__KIND_CHECK)->check = request->checks[i];
    error = check_directories(&planning);
    if (!error)
        error = guard_against_cycles(&planning, links);
    if (!error)
        error = plan_relinks(&planning, links, true);
    if (error)
        return error;
    plan_entries(&planning);
    error = plan_relinks(&planning, links, false);
    plan_contents(plan, request);
    return error;
}
