/*
 * state.h: the state that this folder's files share.
 *
 *   membership.c  identity, the current map, and what operators may ask
 *   contacts.c    greetings: who is alive, who leads, and passing maps on
 *   founding.c    the first map
 *   voter.c       the one fiber that runs Raft and writes the record
 *   leader.c      turns what the leader observes, and the proposals, into the next map
 *   proposals.c   takes a command to the leader
 */
#pragma once
#include "metaserver/membership/consensus.h"
#include "metaserver/membership/membership.h"

/* A server whose machine refuses connections is down after this much silence. */
#define REFUSED_AFTER_NS MILLISECONDS(400)

/* Ends the reason why a server has retired. */
#define EMPTY_IT "; empty its data folder to have it join as a new server"

struct contact {
    uint64_t id;
    Pb__MemberGreeting *greeting; /* its latest, or NULL */
    uint64_t greeted_ns;          /* when that came */
    bool fresh;                   /* the leader has yet to look at that greeting */
    int64_t heard_ns;  /* its last sign of life, moved on by our stalls and on taking the lead */
    uint64_t promises; /* the most that it has told of */
    uint64_t sent_version, sent_ns; /* the last map sent to it */
    uint64_t down_since_ns;         /* as the leader sees it, or 0 */
};

/* A command at the leader. It belongs to the fiber that waits for it. */
struct proposal {
    GList link;
    GQueue *queue; /* the one that it is in, or NULL when it is over */
    const Pb__Command *command;
    int result;
    char *why;
    uint64_t map_version;
    struct waitq done;
};

struct membership {
    const struct runtime *runtime;
    struct env *env;
    const struct config *config;
    uint64_t heartbeat_ns, started_ns;

    Pb__MemberRecord *record; /* as on disk, but for its map and Raft state, which are kept below */
    uint64_t boot;
    Pb__Standing standing;
    char *why;     /* what keeps it from taking part, or NULL */
    char *trouble; /* with the disk, as reported, or NULL */
    char *save_trouble;
    struct map *map; /* the newest that is agreed, or NULL */
    struct ring *ring;
    uint64_t ring_version;

    /* contacts.c */
    GTree *contacts; /* by id */
    struct waitq greeter;
    uint64_t awake_ns; /* when this process last saw itself running */
    struct {
        uint64_t id, generation, term, heard_ns;
    } leader;
    struct waitq leader_changed;

    /* voter.c */
    struct consensus *consensus; /* NULL unless this server votes */
    GQueue inbox;
    struct waitq voter;
    bool voter_wanted;
    struct map *imposed;    /* a first or rebuilt map, which counts once it is on disk */
    uint64_t saved_version; /* of the map on disk */
    uint64_t saved_ns, saves_asked, saves_done;
    struct waitq saved;
    uint64_t raft_leader, led_ns;
    uint64_t campaign_ns, tick_ns;
    unsigned elections; /* since there last was a leader */

    /* leader.c */
    bool leading;
    uint64_t leading_term;
    bool map_unchecked; /* not yet normalized by this leader */
    bool verdict_waits; /* a server seems dead, and others have yet to show that they are not */
    GQueue waiting, proposed;
    uint64_t awaiting_since_ns, awaiting_version; /* see next_map_awaits_unrebooted() */
};

/* ---- membership.c ---- */

/* This run as the map should show it. Its text is borrowed until the next wait. */
Pb__Metaserver member_self(const struct membership *membership);
const Pb__Metaserver *member_entry(const struct membership *membership); /* in the map, or NULL */
void member_adopt(struct membership *membership, struct map *map);
void member_update_standing(struct membership *membership);

/* Each takes the text. An explanation is logged when it changes; NULL withdraws it. */
void member_retire(struct membership *membership, char *why);
void member_explain(struct membership *membership, char *why);

/* ---- contacts.c ---- */

void contacts_run_greeter(void *membership);
int contacts_serve_greet(void *membership, struct rpc_call *call);
void contact_free(void *contact);
struct contact *contact_find(const struct membership *membership, uint64_t id);
struct contact *contact_get(struct membership *membership, uint64_t id);
struct contact *contact_at(const struct membership *membership,
                           const char *address);                  /* heard last */
link_id contact_link(struct membership *membership, uint64_t id); /* 0 if its address is unknown */
bool contact_refuses(struct membership *membership, uint64_t id);
uint64_t contact_silence_ns(struct membership *membership, const struct contact *contact);
void contact_heard(struct membership *membership, struct contact *contact);
void contacts_greet_members(struct membership *membership, const struct map *map);

/* ---- founding.c ---- */

/* The first map, if it is for this server to make it and the time has come; else NULL. */
struct map *founding_map(struct membership *membership);

/* ---- voter.c ---- */

void voter_run(void *membership);
int voter_serve_raft(void *membership, struct rpc_call *call);
void voter_wake(struct membership *membership);
int voter_await_saved(struct membership *membership, uint64_t deadline_ns);
const Pb__RaftState *voter_state(const struct membership *membership); /* or NULL */

/* ---- leader.c ---- */

void leader_begin(struct membership *membership, uint64_t predecessor);
void leader_end(struct membership *membership);

/* These two are called while the consensus is idle. */
void leader_answer(struct membership *membership);
bool leader_propose(struct membership *membership); /* returns whether there was anything to */

/* Has this greeting anything to say that the map does not? */
bool leader_has_news(const struct membership *membership, const Pb__MemberGreeting *greeting);

/* ---- proposals.c ---- */

int proposals_serve_propose(void *membership, struct rpc_call *call);
int proposals_serve_change_map(void *membership, struct rpc_call *call);
void proposal_move(struct proposal *proposal, GQueue *queue); /* NULL ends it */
