

#include "base/log.h"
#include "client/session/cache.h"
#include "client/session/lock_sets.h"

static void publish(const struct handles *handles)
{
    router_set_life(handles->client->router,
                    (struct router_life){handles->life, handles->losses, handles->recovering});
}

static void recover(void *argument)
{
    struct handles *handles = argument;
    while (locks_are_in_doubt(handles))
        if (locks_restate(handles) != 0)
            return;
    handles->recovering = false;
    waitq_wake_all(&handles->recovered);
    publish(handles);
}

void life_review(struct handles *handles)
{
    if (!handles->recovering && locks_are_in_doubt(handles)) {
        handles->recovering = true;
        if (!env_stopping(handles->client->env))
            fiber_spawn(handles->client->env, recover, handles);
    }
    publish(handles);
}

int life_await(struct handles *handles)
{
    int error = 0;
    while (handles->recovering && !error)
        error = waitq_wait(handles->client->env, &handles->recovered, NEVER);
    return error;
}

void life_end(struct handles *handles, uint64_t life)
{
    if (life != handles->life)
        return;
    handles->life++;
    life_review(handles);
}

void life_note_loss(struct handles *handles)
{
    handles->losses++;
    handles->serial_at_loss = handles->last_serial;
    handles->client->on_loss(handles->client->files);
    /* The pages above show the writes that were dropped. */
    for (GList *link = handles->holds.head; link; link = link->next)
        ((struct hold *)link->data)->pages_version = PAGES_UNKNOWN;
    publish(handles);
    if (handles->client->above.lost_lock)
        handles->client->above.lost_lock(handles->client->above.context);
}

static void suffer_eviction(struct handles *handles)
{
    log_warning(handles->client->env,
                "this client was evicted: its locks are gone, and the files that were open fail");
    handles->serial_at_eviction = handles->last_serial;
    locks_lose_all(handles);
    life_note_loss(handles);
}

static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct handles *handles = context;
    const Pb__Fence *fence = map_fence(new, router_client_id(handles->client->router));
    bool evicted = fence && fence->evicted_life > handles->evicted_life;
    bool may_be_fenced = old && old->pb->fences_cleared != new->pb->fences_cleared;
    if (evicted || may_be_fenced || (fence && fence->life >= handles->life))
        handles->life = MAX(handles->life, fence ? fence->life : 0) + 1;
    if (evicted) {
        handles->evicted_life = fence->evicted_life;
        suffer_eviction(handles);
    }
    life_review(handles);
}

void life_start(struct handles *handles)
{
    handles->life = 1;
    publish(handles);
    router_watch(handles->client->router, follow_map, handles);
}

uint64_t client_losses(struct client *client)
{
    return client->handles->losses;
}
