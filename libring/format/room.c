#include "format/room.h"

RPC_METHOD(room, 960, room_request, room_reply, .role = ROLE_CLIENT);
RPC_METHOD(room_changed, 961, empty, empty, .role = ROLE_CLIENT);

gint budget_keys_compare(gconstpointer left, gconstpointer right, gpointer unused)
{
    const struct budget_key *a = left, *b = right;
    if (a->kind != b->kind)
        return a->kind < b->kind ? -1 : 1;
    return (a->id > b->id) - (a->id < b->id);
}
