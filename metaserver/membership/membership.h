/* membership.h: who this server is, and its part in agreeing on the cluster map. */
#pragma once
#include "base/config/config.h"
#include "format/membership.h"
#include "ring/ring.h"
#include "rpc/router.h"

/* What every floor of a metaserver runs on. It outlives them all. */
struct runtime {
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    struct rpc *rpc;
    struct router *router; /* has the map, and calls other partitions */
};

struct membership;

/* Checks the data folder, or formats an empty one. A folder of another cluster or a newer format
 * is refused untouched, with the reason logged. Waits. */
int membership_open(const struct runtime *runtime, struct membership **out);

/* Starts to take part. Each new map goes to router_offer_map(). Does not wait. */
void membership_join(struct membership *membership);

void membership_destroy(struct membership *membership);

uint64_t membership_id(const struct membership *membership);

/* Before membership_join(): the map that the last run left, or NULL. */
const struct map *membership_saved_map(const struct membership *membership);

/* Does the current map show this run of this server? */
bool membership_registered(const struct membership *membership);

/* The voters' leader, if it was heard from lately; else 0. */
uint64_t membership_leader(const struct membership *membership);

/* The ring of the current map, or NULL before the first. Valid until the next wait. */
struct ring *membership_ring(struct membership *membership);

/*
 * Has the voters apply the command, trying again through elections, and waits until router_map()
 * shows the outcome. Fills in SetCopies' `server` and `incarnation`. Returns 0, the reason why the
 * command was refused, or a wait's error: then it may still take effect, at any later time.
 */
int membership_propose(struct membership *membership, const Pb__Command *command,
                       uint64_t deadline_ns);

/* Has this server marked down because of its disk, until NULL takes that back. Does not wait. */
void membership_report_trouble(struct membership *membership, const char *why);

/* Has this run's copies counted as rebooted. Call it before membership_join(). */
void membership_note_lost_tail(struct membership *membership);

/* Records that this run has synced all that it acknowledged, and will acknowledge nothing more, so
 * that a reboot from here on loses nothing. Waits. */
int membership_mark_clean_stop(struct membership *membership);
