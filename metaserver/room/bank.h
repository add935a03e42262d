/*
 * bank.h: gives out the cluster's space and its quotas, at the catalog's primary. A new one goes
 * on from the books that the last has left.
 */
#pragma once
#include "metaserver/room/state.h"

#define CLAIM_MAX ((uint64_t)1 << 62)
#define BOOKS_NO_ENTRY UINT64_MAX

struct budget {
    struct budget_key key; /* first, as the key */
    uint64_t limit, counted, held;
    uint64_t uncounted, being_counted; /* the part of it from before the round under way */
    size_t holders;
    uint64_t booked; /* as used */
    bool has_count;
    bool in_doubt; /* more of it may have been given out than the books said */
    uint64_t tight_until_ns;
};

struct holder {
    uint64_t client, sequence, edition, heard_ns;
    uint64_t page; /* of the books, that has the last quota it was given */
    link_id link;  /* 0 while it is known from the books alone */
    bool is_server, waits;
    GTree *held; /* of struct claim */
};

struct bank {
    struct engine *engine;
    struct env *env;
    uint64_t term, edition; /* random; the edition is 0 until the quotas are loaded */
    uint64_t opened_ns;
    GTree *budgets, *holders;
    struct waitq heard;
    uint64_t swept_ns, awake_ns;

    GTree *changed_holders, *changed_budgets; /* their keys; since the last page of the books */
    uint64_t page, saved_page;                /* the one being filled, and the last replicated */
    uint64_t cut_epoch, booked_cut_epoch;
    struct turns saving;

    uint64_t round_began_ns, count_began_ns; /* the latest round, and the last whole one */

    struct budget space; /* its limit is what is free, and what is counted is reserved */
    uint64_t total_bytes;
    GArray *lagging;
    uint64_t lagging_bytes;
    uint64_t freeing_until_ns, short_since_ns, short_until_ns;
};

struct bank *bank_create(struct engine *engine);
void bank_destroy(struct bank *bank); /* after env_stop() */

/* A term of the catalog's partition begins. */
void bank_open(struct bank *bank);

/* Around each round of counting. `quotas` and `found` hold Pb__Account; `found` is NULL if the
 * round failed. Beginning gives the term that ending takes. Both may wait. */
int bank_begin_count(struct bank *bank, GTree *quotas, uint64_t *term);
void bank_end_count(struct bank *bank, uint64_t term, GTree *found, const Pb__Accounts *sums);

/* Waits, for a few seconds at most, until every holder goes by the present quotas. */
int bank_await_holders(struct bank *bank);

/* What fallocate has set aside, as last counted. */
uint64_t bank_reserved_bytes(struct bank *bank);

/* ---- For books.c and subtrees.c ---- */

bool bank_in_grace(const struct bank *bank); /* may the last bank's grants be in use, unreported? */
struct budget *bank_find_budget(struct bank *bank,
                                struct budget_key key); /* NULL if nothing limits it */
struct holder *bank_add_holder(struct bank *bank, uint64_t client, bool is_server);
void bank_hold(struct holder *holder, struct budget *budget, uint64_t amount);

/* ---- books.c ---- */

/* All of the books, or some changes to them. */
typedef struct {
    GPtrArray *holders; /* of Pb__RoomHolder. One that holds nothing is struck out */
    GArray *used;       /* of struct claim; likewise with BOOKS_NO_ENTRY */
    uint64_t cut_epoch; /* of the last power cut whose losses have been made good */
} bank_books;

bank_books books_empty(void);
void books_clear(bank_books *books);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(bank_books, books_clear)

op_handler books_load; /* into a bank_books */
void books_take_over(struct bank *bank, const bank_books *books);

/* Each puts a change on the page that is being filled. */
void books_note_budget(struct bank *bank, struct budget_key key);
void books_note_holder(struct bank *bank, uint64_t client);
/* Waits until the page is replicated. Those who wait meanwhile share the next one. */
int books_await_page(struct bank *bank, uint64_t page);

/* ---- subtrees.c ---- */

/* Gives the budget_keys of a request that its key may not hold: a key for a subtree may hold the
 * quota only of trees around its own, or within. Its other writes wait for their commits, which a
 * metaserver pays for. Waits. */
GTree *subtrees_find_barred(struct bank *bank, const struct rpc_call *call);
