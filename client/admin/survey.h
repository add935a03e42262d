/* survey.h: asks many servers the same thing at once. It works without a majority. */
#pragma once
#include "client/admin/admin.h"

/* One question to one address. The caller fills in the first three fields. */
struct inquiry {
    char *address; /* owned */
    const struct rpc_method *method;
    const void *body;

    int result;
    rpc_reply reply; /* its body is NULL unless the result is 0 */
    char *why_not;   /* "connection refused", or NULL */
};

/* An array of struct inquiry that frees what they hold. */
GArray *inquiries_create(void);
void inquiries_add(GArray *inquiries, const char *address, const struct rpc_method *method,
                   const void *body);
const struct inquiry *inquiries_find(const GArray *inquiries, const char *address,
                                     const struct rpc_method *method); /* or NULL */

/* Makes those that have not been made yet. Returns 0, or a wait's error other than -ETIMEDOUT. */
int inquiries_make(const struct admin *admin, GArray *inquiries, uint64_t timeout_ns);

/* What every metaserver says of itself. */
struct survey {
    struct map *map;   /* the newest that any has, or NULL; the router is given it too */
    GArray *inquiries; /* of method_describe_member, to each configured or mapped address */
};

/* Errors are those of inquiries_make(). Clear the survey whatever the result. */
int survey_take(const struct admin *admin, uint64_t timeout_ns, struct survey *survey);
void survey_clear(struct survey *survey);

/* The answer of the server with this id, unless it has retired or been replaced; else NULL. */
const Pb__Description *survey_member(const struct survey *survey, uint64_t id);
const Pb__Metaserver *survey_leader(const struct survey *survey); /* or NULL */
size_t survey_count_voters(const struct survey *survey, bool only_answering);
