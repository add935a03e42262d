#include "host/control.h"

#include <errno.h>

Pb__ControlRequest control_request(Pb__ControlRequest__Verb verb)
{
    Pb__ControlRequest request = PB__CONTROL_REQUEST__INIT;
    request.verb = verb;
    return request;
}

int control_call(int fd, const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    g_autofree struct control_buffer *buffer = g_new0(struct control_buffer, 1);
    if (pb__control_request__get_packed_size(request) > sizeof buffer->bytes)
        return -ENAMETOOLONG;
    buffer->size = pb__control_request__pack(request, buffer->bytes);
    if (ioctl(fd, CONTROL_IOCTL, buffer) != 0)
        return errno == ENOSYS ? -ENOTTY : -errno;
    if (!out)
        return 0;
    *out = message_unpack(&pb__control_reply__descriptor,
                          span_of(buffer->bytes, MIN(buffer->size, sizeof buffer->bytes)));
    return *out ? 0 : -EPROTO;
}

int control_take_ticket(const Pb__ControlReply *reply, struct control_range *range)
{
    if (reply->name.len != sizeof range->ticket)
        return -EPROTO;
    memcpy(range->ticket, reply->name.data, sizeof range->ticket);
    return 0;
}

int control_ticket(int fd, struct control_range *range)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__TICKET);
    autofree_message(Pb__ControlReply) reply = NULL;
    int error = control_call(fd, &request, &reply);
    return error ? error : control_take_ticket(reply, range);
}

Pb__ControlRange control_encode(const struct control_range *range)
{
    Pb__ControlRange encoded = PB__CONTROL_RANGE__INIT;
    encoded.ticket = field_of_span(span_of(range->ticket, sizeof range->ticket));
    encoded.offset = range->offset;
    encoded.size = range->size;
    return encoded;
}

int64_t control_share(int fd, uint64_t offset, const struct control_range *ranges, size_t count)
{
    g_autofree Pb__ControlRange *encoded = g_new(Pb__ControlRange, CONTROL_RANGES_MAX);
    Pb__ControlRange *pointers[CONTROL_RANGES_MAX];
    uint64_t done = 0;
    for (size_t first = 0; first < count; first += CONTROL_RANGES_MAX) {
        Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__SHARE);
        request.append = offset == UINT64_MAX;
        request.number = request.append ? 0 : offset + done;
        request.ranges = pointers;
        uint64_t wanted = 0;
        for (size_t i = 0; i < MIN(count - first, CONTROL_RANGES_MAX); i++) {
            encoded[i] = control_encode(&ranges[first + i]);
            pointers[request.n_ranges++] = &encoded[i];
            wanted += MIN(encoded[i].size, UINT64_MAX - wanted);
        }
        autofree_message(Pb__ControlReply) reply = NULL;
        int error = control_call(fd, &request, &reply);
        if (error)
            return error;
        done += reply->number;
        if (reply->number < wanted)
            break;
    }
    return (int64_t)done;
}
