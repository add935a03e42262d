/*
 * Decides what a primary does about its copies. A review looks at one partition as it stands and
 * takes the next step, if there is one; it is repeated whenever something may have changed.
 *
 *   new epoch --> activate: hear the copies, make them agree, outwait old leases
 *             --> reconcile: drop the failed and the stopping, add the wanted, hand over,
 *                            drop the extra
 *
 * Either may end in a plan, and the plan in a new epoch.
 */
#include "base/log.h"
#include "metaserver/replication/state.h"

void review_soon(struct partition *partition)
{
    if (!partition->leading)
        return;
    slot_enter(&partition->replication->reviews, &partition->in_reviews, partition);
    waitq_wake_all(&partition->replication->reviewer);
}

void review_all(struct replication *replication)
{
    for (uint32_t i = 0; i < replication->partition_count; i++)
        review_soon(&replication->partitions[i]);
}

static void review_at(struct partition *partition, uint64_t when_ns)
{
    struct replication *replication = partition->replication;
    slot_enter(&replication->later, &partition->in_later, partition);
    replication->later_ns = MIN(replication->later_ns, when_ns);
}

static size_t in_sync_count(const struct partition *partition)
{
    return partition->copies.count - 1; /* successors[i] is copies.ids[i + 1] */
}

static bool has_failed(const struct successor *successor)
{
    return successor->stage == SUCCESSOR_FAILED || successor_is_silent(successor);
}

/* `first`, and then the set's ids: the wanted ones in their order, the others in theirs. */
static struct copy_set arrange(const struct partition *partition, uint64_t first,
                               const struct copy_set *set)
{
    struct copy_set wanted = partition_wanted(partition), arranged = {1, {first}};
    for (size_t i = 0; i < wanted.count; i++)
        if (copy_set_has(set, wanted.ids[i]))
            copy_set_add(&arranged, wanted.ids[i]);
    for (size_t i = 0; i < set->count; i++)
        copy_set_add(&arranged, set->ids[i]);
    return arranged;
}

static void pass_on(struct partition *partition, const struct peer *to, bool handed_over)
{
    struct plan plan = {{1, {to->id}}, handed_over};
    for (size_t i = 1; i < partition->copies.count; i++)
        copy_set_add(&plan.copies, partition->copies.ids[i]);
    copy_set_add(&plan.copies, partition->replication->id);
    proposer_submit(partition, &plan);
}

/* ---- Failed copies ---- */

/* A primary that hears none of several successors is more likely cut off than they are. It lets one
 * of them try, and stays a copy in case they are dead after all. */
static bool step_aside_if_cut_off(struct partition *partition)
{
    const struct peer *next = NULL;
    size_t up = 0;
    for (size_t i = 0; i < in_sync_count(partition); i++) {
        const struct successor *successor = partition->successors[i];
        if (!successor_is_silent(successor))
            return false;
        if (peer_is_up(successor->peer) && up++ == 0)
            next = successor->peer;
    }
    if (up < 2)
        return false;
    log_warning(partition->replication->env, "no successor answers; passing partitions on to %s",
                next->entry->name);
    pass_on(partition, next, false);
    return true;
}

static bool drop_failed(struct partition *partition)
{
    struct replication *replication = partition->replication;
    struct plan plan = {{1, {replication->id}}, .confirm = partition->rebooted != 0};
    for (size_t i = 0; i < in_sync_count(partition); i++) {
        struct successor *successor = partition->successors[i];
        if (!has_failed(successor)) {
            copy_set_add(&plan.copies, successor->peer->id);
            continue;
        }
        bool silent = successor_is_silent(successor);
        if (silent)
            successor->peer->shunned_until_ns =
                env_after(replication->env, patience_ns(replication));
        log_warning(replication->env, "dropping copies on %s, which %s",
                    successor->peer->entry->name,
                    silent ? "does not answer" : "lacks more than the journal's tail holds");
    }
    if (plan.copies.count == partition->copies.count && !plan.confirm)
        return false;
    proposer_submit(partition, &plan);
    return true;
}

/* ---- Servers that are stopping ---- */

static bool is_stopping(struct replication *replication, uint64_t id)
{
    return id == replication->id ? replication->stopping : peer_get(replication, id)->stopping;
}

/* The set without them, if changes can go on then; else the set as it is. So a cluster that stops
 * as a whole keeps its copies. */
static struct copy_set without_stopping(const struct partition *partition, struct copy_set set)
{
    struct replication *replication = partition->replication;
    struct copy_set staying = {0};
    for (size_t i = 0; i < set.count; i++)
        if (!is_stopping(replication, set.ids[i]))
            copy_set_add(&staying, set.ids[i]);
    return staying.count >= MIN(2, replication->map->pb->meta_copies) ? staying : set;
}

/* While it still answers, so that no change waits until its going is noticed. */
static bool drop_stopping(struct partition *partition)
{
    struct plan plan = {without_stopping(partition, partition->copies)};
    if (partition->replication->stopping || plan.copies.count == partition->copies.count)
        return false;
    proposer_submit(partition, &plan);
    return true;
}

/* ---- Activation ---- */

static bool is_ahead(struct report a, struct report b)
{
    if (a.partial || b.partial)
        return !a.partial;
    return a.epoch != b.epoch ? a.epoch > b.epoch : a.position > b.position;
}

/* The in-sync successor that has more than this server and all others, or NULL. */
static const struct successor *furthest_ahead(const struct partition *partition)
{
    const struct copy *copy = partition->copy;
    struct report best = {copy->partial, copy->epoch, copy->position};
    const struct successor *furthest = NULL;
    for (size_t i = 0; i < in_sync_count(partition); i++) {
        const struct successor *successor = partition->successors[i];
        if (successor->stage != SUCCESSOR_ASKED && is_ahead(successor->report, best)) {
            best = successor->report;
            furthest = successor;
        }
    }
    return furthest;
}

/* If every copy that was heard may have lost its tail, a successor that cannot have; else NULL. */
static const struct successor *unheard_survivor(const struct partition *partition)
{
    const struct successor *survivor = NULL;
    if (!(partition->rebooted & 1) && !partition->copy->partial)
        return NULL;
    for (size_t i = 0; i < in_sync_count(partition); i++) {
        const struct successor *successor = partition->successors[i];
        if (partition->rebooted & (2u << i))
            continue;
        if (successor->stage == SUCCESSOR_ASKED)
            survivor = successor;
        else if (!successor->report.partial)
            return NULL;
    }
    return survivor;
}

static bool outwaited(struct partition *partition)
{
    struct replication *replication = partition->replication;
    uint64_t until_ns =
        MAX(replication->started_quiet_ns, partition->handed_over ? 0 : partition->quiet_until_ns);
    if (partition->term || env_now(replication->env) >= until_ns)
        return true;
    review_at(partition, until_ns);
    return false;
}

static bool all_heard(const struct partition *partition)
{
    for (size_t i = 0; i < in_sync_count(partition); i++)
        if (partition->successors[i]->stage == SUCCESSOR_ASKED &&
            !successor_is_silent(partition->successors[i]))
            return false;
    return true;
}

/* Do those in sync that have not failed hold all that this copy does: on disk, if need be? */
static bool all_agree(struct partition *partition)
{
    const struct copy *copy = partition->copy;
    bool on_disk = !partition->term || partition->rebooted;
    if (on_disk && (copy->synced < copy->position || copy->stale_on_disk))
        return false;
    for (size_t i = 0; i < in_sync_count(partition); i++) {
        const struct successor *successor = partition->successors[i];
        if (!has_failed(successor) &&
            (on_disk ? successor->synced : successor->acked) < copy->position)
            return false;
    }
    return true;
}

/* Only a rebuild leaves a partition nothing but a partial copy: it was told to make do. */
static void accept_partial_copy(struct partition *partition)
{
    struct replication *replication = partition->replication;
    if (in_sync_count(partition) || !partition->rebooted) {
        log_error(replication->env, "partition %u has no whole copy among those that answer",
                  partition->index);
        return;
    }
    log_warning(replication->env, "partition %u has only part of a copy left; going on with that",
                partition->index);
    store_mark(replication->store, partition->copy, PB__RECORD_KIND__RECORD_WHOLE, partition->epoch,
               1);
    store_hurry(replication->store, partition->copy, 1);
}

static void activate(struct partition *partition)
{
    if (!all_heard(partition))
        return;
    const struct successor *better = furthest_ahead(partition);
    if (!better)
        better = unheard_survivor(partition);
    if (better) {
        /* With the old leases outwaited and none granted since, the next need not wait again. */
        if (peer_is_up(better->peer) && outwaited(partition))
            pass_on(partition, better->peer, !partition->term);
        return;
    }
    if (partition->copy->partial) {
        accept_partial_copy(partition);
        return;
    }
    if (step_aside_if_cut_off(partition) || !all_agree(partition) || drop_failed(partition) ||
        !outwaited(partition) || (!partition->term && partition_awaits_refill(partition)))
        return;

    partition->active = true;
    waitq_wake_all(&partition->replication->changed);
    if (!partition->term)
        partition_open_term(partition);
    partition_advance(partition);
}

/* ---- Adding copies ---- */

static bool could_learn(struct partition *partition, uint64_t id)
{
    struct replication *replication = partition->replication;
    if (copy_set_has(&partition->copies, id))
        return false;
    const struct peer *peer = peer_get(replication, id);
    if (!peer_is_up(peer) || !ring_holds(peer->entry) || peer->stopping)
        return false;
    if (env_now(replication->env) >= peer->shunned_until_ns)
        return true;
    review_at(partition, peer->shunned_until_ns);
    return false;
}

/* A wanted server that lacks a copy; or, while changes wait for a second copy, any that can. */
static struct peer *choose_learner(struct partition *partition)
{
    struct replication *replication = partition->replication;
    struct copy_set wanted = partition_wanted(partition);
    if (partition->copy->holes.length)
        return NULL; /* copying afresh would erase keys that the learner may be the last to have */
    if (partition->copies.count == COPIES_MAX && !copy_set_has(&wanted, replication->id))
        return NULL; /* the place that must be freed may be this server's: it hands over first */
    for (size_t i = 0; i < wanted.count; i++)
        if (could_learn(partition, wanted.ids[i]))
            return peer_get(replication, wanted.ids[i]);

    const Pb__Map *map = replication->map->pb;
    for (size_t i = 0; !partition_has_copies(partition) && i < map->n_metaservers; i++) {
        uint64_t id = map->metaservers[(partition->index + i) % map->n_metaservers]->id;
        if (could_learn(partition, id))
            return peer_get(replication, id);
    }
    return NULL;
}

/* With no room in the set, a successor that is not wanted gives way to the learner. */
static struct copy_set with_learner(const struct partition *partition)
{
    struct copy_set wanted = partition_wanted(partition), set = partition->copies;
    for (size_t i = set.count - 1; set.count == COPIES_MAX && i > 0; i--)
        if (!copy_set_has(&wanted, set.ids[i]))
            set.ids[i] = set.ids[--set.count];
    copy_set_add(&set, partition->learner->peer->id);
    return arrange(partition, partition->replication->id, &set);
}

static void tend_learner(struct partition *partition)
{
    struct replication *replication = partition->replication;
    struct successor *learner = partition->learner;
    struct peer *peer = learner->peer;
    if (has_failed(learner) || !peer_is_up(peer) || !ring_holds(peer->entry) || peer->stopping ||
        replication->stopping) {
        if (has_failed(learner))
            peer->shunned_until_ns = env_after(replication->env, patience_ns(replication));
        primary_remove_last_successor(partition);
        waitq_wake_all(&replication->changed);
        partition_advance(partition);
        review_soon(partition);
    } else if (learner->required && !learner->stale_on_disk &&
               learner->synced >= learner->joined_at) {
        proposer_submit(partition, &(struct plan){with_learner(partition)});
    }
}

/* ---- Handing over ---- */

static struct peer *fit_to_lead(const struct partition *partition, uint64_t id)
{
    int place = copy_set_find(&partition->copies, id);
    if (place < 1)
        return NULL;
    struct peer *peer = partition->successors[place - 1]->peer;
    return peer_is_up(peer) && !peer->stopping && peer->silent_ns <= 2 * tick_ns(peer->replication)
               ? peer
               : NULL;
}

/* The successor that a server which is stopping would hand the partition to, or NULL. */
static struct peer *handover_target(const struct partition *partition)
{
    uint64_t now_ns = env_now(partition->replication->env);
    struct copy_set order = arrange(partition, partition->replication->id, &partition->copies);
    struct peer *target = NULL;
    for (size_t i = 1; i < order.count; i++) {
        struct peer *fit = fit_to_lead(partition, order.ids[i]);
        if (fit && (!target || MAX(fit->ready_ns, now_ns) < target->ready_ns))
            target = fit;
    }
    return target;
}

bool partition_needs_us(const struct partition *partition)
{
    if (partition->leading)
        return handover_target(partition) != NULL;
    return copy_set_has(&partition->copies, partition->replication->id) &&
           without_stopping(partition, partition->copies).count < partition->copies.count;
}

/* The successor that should lead in this server's place, or NULL. */
static struct peer *preferred_primary(struct partition *partition)
{
    struct replication *replication = partition->replication;
    if (replication->stopping)
        return handover_target(partition);
    struct copy_set wanted = partition_wanted(partition);
    for (size_t i = 0; i < wanted.count && wanted.ids[i] != replication->id; i++) {
        struct peer *peer = fit_to_lead(partition, wanted.ids[i]);
        if (peer)
            return peer;
        if (copy_set_has(&partition->copies, wanted.ids[i]))
            review_at(partition, env_after(replication->env, replication->config->lease_ns));
    }
    return NULL;
}

/* The same, if the handover would be over at once. Calls wait through it, so it does not begin
 * while the successor would have to wait, or the voters have a leader to elect. */
static struct peer *next_primary(struct partition *partition)
{
    struct replication *replication = partition->replication;
    struct peer *next = preferred_primary(partition);
    if (!next)
        return NULL;
    uint64_t leader = membership_leader(replication->membership);
    if (!leader || (!replication->stopping && is_stopping(replication, leader)))
        review_at(partition, env_after(replication->env, tick_ns(replication)));
    else if (env_now(replication->env) < next->ready_ns)
        review_at(partition, next->ready_ns);
    else
        return next;
    return NULL;
}

struct yielding {
    struct partition *partition;
    uint64_t epoch;
};

static void recall_leases(void *argument)
{
    g_autofree struct yielding *yielding = argument;
    struct partition *partition = yielding->partition;
    struct replication *replication = partition->replication;
    int error = 0;
    for (guint i = 0; !error && i < replication->watchers->len; i++) {
        struct partition_watcher watcher =
            g_array_index(replication->watchers, struct partition_watcher, i);
        if (watcher.yielding && partition->epoch == yielding->epoch)
            error = watcher.yielding(watcher.context, partition);
    }
    if (partition->epoch != yielding->epoch)
        return;
    partition->yield = YIELD_DONE;
    partition->leases_recalled = !error;
    review_soon(partition);
}

static void begin_yielding(struct partition *partition)
{
    struct yielding *yielding = g_new(struct yielding, 1);
    *yielding = (struct yielding){partition, partition->epoch};
    partition->yield = YIELD_RECALLING;
    fiber_spawn(partition->replication->env, recall_leases, yielding);
}

/* The wanted copies, once all of them are in sync; until then, those that there are. */
static struct copy_set copies_to_keep(const struct partition *partition)
{
    struct copy_set wanted = partition_wanted(partition);
    if (!partition_has_wanted(partition))
        return partition->copies;
    /* A ring that has lost servers for good wants fewer copies; that is no reason to drop one. */
    bool enough = wanted.count >= MIN(2, partition->replication->map->pb->meta_copies);
    return enough ? wanted : partition->copies;
}

static void end_yielding(struct partition *partition)
{
    const struct peer *next = next_primary(partition);
    if (!next) {
        partition->yield = YIELD_NONE;
        waitq_wake_all(&partition->replication->changed);
        review_soon(partition);
    } else if (partition->replicated == partition->copy->position) {
        struct copy_set keep = without_stopping(partition, copies_to_keep(partition));
        struct plan plan = {arrange(partition, next->id, &keep), partition->leases_recalled};
        proposer_submit(partition, &plan);
    }
}

/* ---- Reviews ---- */

static void tidy(struct partition *partition)
{
    struct copy_set keep = copies_to_keep(partition);
    struct plan plan = {arrange(partition, partition->replication->id, &keep)};
    /* A learner that was given up may erase its copy only in a later epoch. */
    bool release = partition->had_learner && partition_has_wanted(partition);
    if (release || plan.copies.count != partition->copies.count ||
        memcmp(plan.copies.ids, partition->copies.ids, plan.copies.count * sizeof(uint64_t)) != 0)
        proposer_submit(partition, &plan);
}

static void reconcile(struct partition *partition)
{
    struct replication *replication = partition->replication;
    if (step_aside_if_cut_off(partition) || drop_failed(partition) ||
        partition->yield == YIELD_RECALLING)
        return;
    if (partition->yield == YIELD_DONE) {
        end_yielding(partition);
        return;
    }
    if (drop_stopping(partition))
        return;
    if (partition->learner) {
        tend_learner(partition);
        return;
    }

    struct peer *learner = replication->stopping ? NULL : choose_learner(partition);
    partition->had_learner |= learner != NULL;
    if (learner)
        primary_add_successor(partition, learner, false);
    else if (next_primary(partition))
        begin_yielding(partition);
    else if (!replication->stopping && !preferred_primary(partition))
        tidy(partition);
}

static void review(struct partition *partition)
{
    const struct replication *replication = partition->replication;
    if (!partition->leading || partition->planned || !replication->map ||
        replication->store->trouble || replication->stopped)
        return;
    if (!partition->active)
        activate(partition);
    if (partition->active)
        reconcile(partition);
}

void review_run(void *argument)
{
    struct replication *replication = argument;
    struct partition *partition;
    while (!env_stopping(replication->env)) {
        if (env_now(replication->env) >= replication->later_ns) {
            replication->later_ns = NEVER;
            while ((partition = slot_pop(&replication->later)))
                review_soon(partition);
        }
        while ((partition = slot_pop(&replication->reviews)))
            review(partition);
        waitq_wait(replication->env, &replication->reviewer, replication->later_ns);
    }
}
