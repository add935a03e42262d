/*
 * consensus.h: one voter's part in one generation's Raft group. The only module that knows libraft.
 *
 * It does no I/O. After any calls, if consensus_changed(), store consensus_state() together with
 * consensus_agreed(). Only then may the messages go out or the agreed map be used.
 *
 * The voters never change within a group: a map with other voters is the group's last entry, and
 * they start a group of their own from it. An entry is a whole map, so a snapshot is any newer one.
 */
#pragma once
#include "base/env.h"
#include "format/membership.pb-c.h"
#include "ring/map.h"

struct consensus;

struct consensus_timing {
    uint64_t heartbeat_ns; /* how often a leader's tick is due */
    uint64_t quorum_ns;    /* a leader steps down when it has not heard from a majority for this */
};

/* For the voters of `map`. `saved` is ignored if it is NULL or of another generation. */
struct consensus *consensus_create(struct env *env, uint64_t id, const struct map *map,
                                   const Pb__RaftState *saved, struct consensus_timing timing);
void consensus_destroy(struct consensus *consensus);

/* Returns whether the message came from the leader. One that makes no sense is ignored. Before a
 * snapshot, adopt the map that came with it. */
bool consensus_receive(struct consensus *consensus, const Pb__RaftMessage *message);

/* Forgets the leader and asks for votes, first without raising the term. */
void consensus_campaign(struct consensus *consensus);

/* A leader's heartbeat. */
void consensus_tick(struct consensus *consensus);

/* Only while consensus_idle(). NULL changes nothing, but proves that this server still leads. */
void consensus_propose(struct consensus *consensus, const struct map *map);

bool consensus_leading(struct consensus *consensus);
bool consensus_idle(struct consensus *consensus); /* leading, with its whole log agreed */

const Pb__RaftState *consensus_state(const struct consensus *consensus);

/* The newest map agreed on here, or NULL. */
struct map *consensus_agreed(const struct consensus *consensus);

/* Has the state changed, in a way that must be stored, since the last call? */
bool consensus_changed(struct consensus *consensus);

/* The next message to send, or NULL. The caller frees it with message_free(). */
Pb__RaftMessage *consensus_next_message(struct consensus *consensus);
