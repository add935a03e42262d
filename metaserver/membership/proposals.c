/* A command goes to whoever leads, and again after any doubt, until the leader has answered. */
#include <errno.h>

#include "metaserver/membership/member_file.h"
#include "metaserver/membership/state.h"

#define LOOK_NS MILLISECONDS(50)     /* how often a waiting proposal looks for a new leader */
#define CHANGE_TIMEOUT_NS SECONDS(5) /* for an operator, who then asks again */

void proposal_move(struct proposal *proposal, GQueue *queue)
{
    if (proposal->queue)
        g_queue_unlink(proposal->queue, &proposal->link);
    proposal->queue = queue;
    if (queue)
        g_queue_push_tail_link(queue, &proposal->link);
    else
        waitq_wake_all(&proposal->done);
}

int proposals_serve_propose(void *context, struct rpc_call *call)
{
    struct membership *membership = context;
    if (!membership->leading)
        return -ERR_NOT_PRIMARY;

    struct proposal proposal = {.link.data = &proposal, .command = call->body};
    proposal_move(&proposal, &membership->waiting);
    voter_wake(membership);
    uint64_t deadline_ns = env_after(membership->env, CHANGE_TIMEOUT_NS);
    int error = 0;
    while (proposal.queue && !error)
        error = waitq_wait(membership->env, &proposal.done, deadline_ns);
    proposal_move(&proposal, NULL);

    g_autofree char *why = proposal.why;
    if (error || proposal.result == -ERR_NOT_PRIMARY)
        return -ERR_NOT_PRIMARY;
    if (proposal.result)
        return rpc_refuse(call, proposal.result, "%s", why);
    Pb__ProposeReply reply = PB__PROPOSE_REPLY__INIT;
    reply.map_version = proposal.map_version;
    return rpc_respond(call, &reply, NULL);
}

struct attempt {
    struct membership *membership;
    uint64_t leader;
};

static int check_leader(void *context)
{
    const struct attempt *attempt = context;
    return membership_leader(attempt->membership) == attempt->leader ? 0 : -ERR_NOT_PRIMARY;
}

/* Returns -ERR_NOT_PRIMARY to try again. */
static int try_leader(struct membership *membership, const Pb__Command *command,
                      uint64_t deadline_ns, rpc_reply *reply)
{
    uint64_t leader = membership_leader(membership);
    struct rpc *rpc = membership->runtime->rpc;
    link_id link = membership->leading
                       ? rpc_dial(rpc, membership->runtime->node->address, LANE_CONTROL)
                       : contact_link(membership, leader);
    if (!leader || !link || membership->standing == PB__STANDING__STANDING_RETIRED)
        return -ERR_NOT_PRIMARY;

    struct attempt attempt = {membership, leader};
    struct rpc_patience patience = {RPC_GAP_NS, .check_ns = LOOK_NS, check_leader, &attempt};
    int result = rpc_call_patiently(rpc, link, &(struct rpc_request){&method_propose, command},
                                    &patience, deadline_ns, reply);
    bool turned_away = reply->answered && (rpc_turned_away(result) || result == -ECANCELED);
    return turned_away && !env_stopping(membership->env) ? -ERR_NOT_PRIMARY : result;
}

static int propose(struct membership *membership, const Pb__Command *command, uint64_t deadline_ns,
                   rpc_reply *reply)
{
    for (;;) {
        int error = try_leader(membership, command, deadline_ns, reply);
        if (error != -ERR_NOT_PRIMARY)
            return error;
        rpc_reply_clear(reply);
        uint64_t gap_ns = membership_leader(membership) ? LOOK_NS : membership->heartbeat_ns;
        uint64_t until_ns = MIN(deadline_ns, env_after(membership->env, gap_ns));
        error = waitq_wait(membership->env, &membership->leader_changed, until_ns);
        if (error && (error != -ETIMEDOUT || until_ns == deadline_ns))
            return error;
    }
}

int membership_propose(struct membership *membership, const Pb__Command *command,
                       uint64_t deadline_ns)
{
    Pb__Command signed_command = *command;
    Pb__SetCopies set_copies;
    if (command->kind_case == PB__COMMAND__KIND_SET_COPIES) {
        set_copies = *command->set_copies;
        set_copies.server = membership_id(membership);
        set_copies.incarnation = record_incarnation(membership->record);
        signed_command.set_copies = &set_copies;
    }
    g_auto(rpc_reply) reply = {0};
    int error = propose(membership, &signed_command, deadline_ns, &reply);
    const Pb__ProposeReply *answer = reply.body;
    return error ?: router_await_map(membership->runtime->router, answer->map_version, deadline_ns);
}

int proposals_serve_change_map(void *context, struct rpc_call *call)
{
    struct membership *membership = context;
    const Pb__Command *command = call->body;
    if (command->kind_case == PB__COMMAND__KIND_SET_COPIES && call->role < ROLE_SERVER)
        return rpc_refuse(call, -EACCES, "only a partition's primary may set its copies");
    if (!membership_leader(membership) || membership->standing == PB__STANDING__STANDING_RETIRED)
        return -ETIMEDOUT;

    g_auto(rpc_reply) reply = {0};
    int error = propose(membership, command, env_after(membership->env, CHANGE_TIMEOUT_NS), &reply);
    if (error)
        return reply.answered && reply.why ? rpc_refuse(call, error, "%s", reply.why) : error;
    return rpc_respond(call, reply.body, NULL);
}
