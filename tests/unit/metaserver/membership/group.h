/* group.h: metaservers that run membership alone, in a simulated world. Every map that any of them
 * adopts is checked against the others of its version, and against the version before. */
#pragma once
#include <criterion/criterion.h>

#include "client/admin/survey.h"
#include "metaserver/daemon/metaserver.h"
#include "metaserver/membership/state.h"
#include "sim/env/world.h"

enum { SERVERS_MAX = 12 };

struct server {
    struct group *group;
    struct machine *machine;
    struct node_config node;
    struct config config;
    struct metaserver logic;
    int start_error;
    bool retired; /* not expected in the map */
};

struct group {
    uint64_t seed;
    struct world *world;
    struct config config;
    char *founders[SERVERS_MAX + 1], *everyone[SERVERS_MAX + 1];
    struct server servers[SERVERS_MAX];
    size_t count;
    GHashTable *maps; /* by version */
    GString *log;

    struct machine *console;
    struct admin admin;
};

/* The witnesses come last. Only group_start() starts them, and it returns when they are whole. */
struct group *group_create(uint64_t seed, size_t founders, size_t witnesses);
struct group *group_start(uint64_t seed, size_t founders, size_t witnesses);
void group_destroy(struct group *group);

struct server *group_add(struct group *group, bool witness);
void server_start(struct server *server); /* kills it first, if it runs */
void server_wipe(struct server *server);
struct membership *server_membership(const struct server *server); /* NULL unless it runs */

const struct map *group_map(const struct group *group);          /* the newest, or NULL */
const Pb__Metaserver *server_entry(const struct server *server); /* by name, or NULL */
struct server *group_leader(struct group *group);
struct server *group_follower(struct group *group); /* a voter that runs and does not lead */
size_t group_count_voters(const struct group *group);

/* Whole: the map shows the present run of each server that is not retired, up, and all have it. */
bool group_await_whole(struct group *group, uint64_t timeout_ns);
bool server_await_down(struct server *server, uint64_t timeout_ns);

/* As an operator would. Each gives the result. */
int group_command(struct group *group, const Pb__Command *command, uint64_t timeout_ns);
int group_set(struct group *group, const char *key, const char *value, uint64_t timeout_ns);
int group_remove(struct group *group, struct server *server, bool force);
int group_rebuild(struct group *group, bool accept_loss);
