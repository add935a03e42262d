#include "metaserver/data/loans.h"

#include "metaserver/data/parked.h"
#include "metaserver/data/slices.h"

#define PAGE_LOANS 1024

static uint64_t loan_hash(const Pb__Loan *loan)
{
    uint8_t bytes[16];
    put_big_endian(bytes, loan->slice, 8);
    put_big_endian(bytes + 8, loan->ticket, 8);
    return checksum(bytes, sizeof bytes) >> 1;
}

static Pb__Loan loan_of(const Pb__LendStep *step)
{
    Pb__Loan loan = PB__LOAN__INIT;
    loan.slice = step->slice;
    loan.ticket = step->ticket;
    loan.copies = step->copies;
    return loan;
}

static uint64_t new_ticket(struct env *env, uint32_t borrower)
{
    return id_make(borrower, env_random(env) >> 16 | 1);
}

/* ---- Sending loans, side by side to the partitions of their slices or of their tickets ---- */

struct loans_call {
    struct engine *engine;
    const struct rpc_method *method;
    uint32_t partition;
    Pb__Loans body;
    rpc_reply reply;
    int result;
};

static void make_call(void *argument)
{
    struct loans_call *call = argument;
    g_autofree uint64_t *ids = g_new(uint64_t, call->body.n_loans);
    Pb__SliceIds slices = PB__SLICE_IDS__INIT;
    for (slices.ids = ids; slices.n_ids < call->body.n_loans; slices.n_ids++)
        ids[slices.n_ids] = call->body.loans[slices.n_ids]->slice;
    const void *body = call->method == &method_locate ? (void *)&slices : &call->body;
    call->result = remote_call(call->engine, call->method, call->partition, body, &call->reply);
}

static void clear_call(void *argument)
{
    struct loans_call *call = argument;
    g_free(call->body.loans);
    rpc_reply_clear(&call->reply);
}

static uint32_t addressee(const Pb__Loan *loan, const struct rpc_method *method)
{
    return id_partition(method == &method_loan_states ? loan->ticket : loan->slice);
}

static gint by_addressee(gconstpointer left, gconstpointer right, gpointer method)
{
    return (int)addressee(left, method) - (int)addressee(right, method);
}

static GArray *call_all(struct engine *engine, const struct rpc_method *method, GArray *loans)
{
    g_array_sort_with_data(loans, by_addressee, (void *)method);
    Pb__Loan *all = (void *)loans->data;
    GArray *calls = g_array_new(FALSE, FALSE, sizeof(struct loans_call));
    g_array_set_clear_func(calls, clear_call);
    for (guint first = 0, end = 0; first < loans->len; first = end) {
        struct loans_call call = {engine, method, addressee(&all[first], method), PB__LOANS__INIT};
        while (end < loans->len && addressee(&all[end], method) == call.partition)
            end++;
        call.body.loans = g_new(Pb__Loan *, end - first);
        for (guint i = first; i < end; i++)
            call.body.loans[call.body.n_loans++] = &all[i];
        g_array_append_val(calls, call);
    }
    struct fiber_group group = {0};
    for (guint i = 0; i < calls->len; i++)
        fiber_group_spawn(engine->env, &group, make_call,
                          &g_array_index(calls, struct loans_call, i));
    fiber_group_join(engine->env, &group);
    return calls;
}

/* ---- The lender ---- */

static int load_own(struct op *op, uint64_t id, Pb__Slice **out)
{
    return id_partition(id) == op->partition ? slice_load(op, id, out) : -EINVAL;
}

static int handle_raise_copies(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    op_need_disk(op);
    for (size_t i = 0; i < request->n_loans; i++) {
        const Pb__Loan *loan = request->loans[i];
        Pb__Slice *slice;
        int error = loan->copies > COPIES_MAX ? -EINVAL : load_own(op, loan->slice, &slice);
        if (error && error != -ENOENT)
            return error;
        if (!error && slice_raise_wanted(op, slice, loan->copies))
            slice_save(op, slice);
    }
    return 0;
}

static int end_loan(struct op *op, const Pb__Loan *loan)
{
    Pb__Slice *slice;
    int error = load_own(op, loan->slice, &slice);
    if (!error && ids_have(slice->loans, slice->n_loans, loan->ticket)) {
        slice_set_loan(op, slice, loan->ticket, false);
        slice_save(op, slice);
    }
    return error == -ENOENT ? 0 : error;
}

static uint64_t slice_to_lend(const Pb__Step *step)
{
    return step->lend->slice;
}

/* A late copy of a prepare is aborted, so it must not get the ticket of one that has committed. */
static int pick_ticket(struct op *op, Pb__Step *step)
{
    step->lend->ticket = new_ticket(op->engine->env, step->lend->borrower);
    return 0;
}

/* Also stages the key that says, to fsck and to an older primary, that the loan is in doubt. */
static int begin_loan(struct op *op, const Pb__Loan *loan)
{
    Pb__Slice *slice;
    int error = loan->copies > COPIES_MAX ? -EINVAL : load_own(op, loan->slice, &slice);
    if (error)
        return error;
    slice_set_loan(op, slice, loan->ticket, true);
    slice_raise_wanted(op, slice, loan->copies);
    slice_save(op, slice);
    struct key in_doubt = key_task(STORED_CHECK_LOAN, 0, loan_hash(loan));
    op_put_message(op, &in_doubt, loan);
    return 0;
}

static int apply_lend(struct op *op, const Pb__Step *step)
{
    Pb__Loan loan = loan_of(step->lend);
    return begin_loan(op, &loan);
}

static int finish_lend(struct op *op, const Pb__Step *step, bool committed)
{
    Pb__Loan loan = loan_of(step->lend);
    task_remove(op, STORED_CHECK_LOAN, 0, loan_hash(&loan));
    return committed ? 0 : end_loan(op, &loan);
}

static int handle_give_back(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    int error = 0;
    for (size_t i = 0; i < request->n_loans && !error; i++)
        error = end_loan(op, request->loans[i]);
    op_need_disk(op);
    return error;
}

static int handle_locate(struct op *op, const void *body)
{
    const Pb__SliceIds *request = body;
    if (request->n_ids > LOCATE_SLICES_MAX)
        return -EINVAL;
    Pb__SliceRecords reply = PB__SLICE_RECORDS__INIT;
    reply.slices = op_alloc(op, (request->n_ids + 1) * sizeof(Pb__Slice *));
    for (size_t i = 0; i < request->n_ids; i++) {
        Pb__Slice *slice;
        int error = load_own(op, request->ids[i], &slice);
        if (error && error != -ENOENT)
            return error;
        if (!error && slice->parked)
            return parked_await(op, slice);
        if (!error) {
            slice->n_owners = slice->n_loans = slice->writer = 0;
            reply.slices[reply.n_slices++] = slice;
        }
    }
    op_reply(op, &reply);
    return 0;
}

/* ---- The borrower ---- */

void loans_send_later(struct op *op, enum stored_task kind, const Pb__Slice *slice)
{
    Pb__Loan loan = PB__LOAN__INIT;
    loan.slice = slice->id;
    loan.ticket = slice->ticket;
    loan.copies = layout_wanted(slice);
    task_store(op, kind, 0, loan_hash(&loan), &loan);
}

void loans_raise_wanted(struct op *op, Pb__Slice *slice, uint32_t wanted)
{
    if (slice_raise_wanted(op, slice, wanted) && slice->ticket)
        loans_send_later(op, STORED_RAISE_COPIES, slice);
}

/* Returns whether the partition's record of the slice stands on this ticket, or an error. */
static int is_in_use(struct op *op, const Pb__Loan *loan)
{
    Pb__Slice *slice;
    int error = slice_load(op, loan->slice, &slice);
    return error ? (error == -ENOENT ? false : error) : slice->ticket == loan->ticket;
}

Pb__Step *loans_step(struct op *op, uint64_t slice, uint32_t copies)
{
    Pb__Step *step = op_new_message(op, &pb__step__descriptor);
    step->kind_case = PB__STEP__KIND_LEND;
    step->lend = op_new_message(op, &pb__lend_step__descriptor);
    step->lend->slice = slice;
    step->lend->borrower = op->partition;
    step->lend->copies = copies;
    return step;
}

int loans_collect(const struct commit *commit, GHashTable *out)
{
    g_autoptr(GArray) of_older_lenders = g_array_new(FALSE, FALSE, sizeof(Pb__Loan));
    for (size_t p = 0; p < commit->transaction->n_parts; p++) {
        const Pb__Part *part = commit_vote(commit, p)->part;
        for (size_t i = 0; i < part->n_escrows; i++) {
            if (part->escrows[i]->kind_case != PB__STEP__KIND_LEND)
                return -EPROTO;
            Pb__LendStep *step = part->escrows[i]->lend;
            g_hash_table_replace(out, &step->slice, step);
            if (step->ticket)
                continue;
            step->ticket = new_ticket(commit->engine->env, step->borrower);
            Pb__Loan loan = loan_of(step);
            g_array_append_val(of_older_lenders, loan);
        }
    }
    g_autoptr(GArray) calls = call_all(commit->engine, &method_borrow, of_older_lenders);
    int error = 0;
    for (guint i = 0; i < calls->len && !error; i++)
        error = g_array_index(calls, struct loans_call, i).result;
    return error;
}

int loans_decide(struct op *op, struct commit *commit, GHashTable *lent)
{
    g_autoptr(GArray) spare = g_array_new(FALSE, FALSE, sizeof(Pb__Loan));
    GHashTableIter at;
    const Pb__LendStep *step;
    for (g_hash_table_iter_init(&at, lent); g_hash_table_iter_next(&at, NULL, (void **)&step);) {
        Pb__Loan loan = loan_of(step);
        int in_use = is_in_use(op, &loan);
        if (in_use < 0)
            return in_use;
        if (!in_use)
            g_array_append_val(spare, loan);
    }
    if (spare->len == g_hash_table_size(lent))
        return 0; /* The abort takes them all back. */
    for (guint i = 0; i < spare->len; i++) {
        const Pb__Loan *loan = &g_array_index(spare, Pb__Loan, i);
        task_store(op, STORED_GIVE_BACK, 0, loan_hash(loan), loan);
    }
    return commit_decide(commit, op, NULL, NULL);
}

/*
 * ---- Older metaservers ----
 *
 * They know no escrows. As borrowers they send method_borrow. As lenders they prepare without
 * picking a ticket, and must then be sent that method. Such a loan has no prepared record, only the
 * key that says it is in doubt; so its lender, old or new, asks the borrower about it. Stores of
 * format 1 may hold such keys.
 */

static int handle_borrow(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    int error = 0;
    for (size_t i = 0; i < request->n_loans && !error; i++)
        error = begin_loan(op, request->loans[i]);
    task_schedule_on_submit(op, task_of_kind(op->engine, STORED_CHECK_LOAN));
    op_need_disk(op);
    return error;
}

/* A ticket that is not recorded can come into use only by a transaction that is under way. */
static int handle_loan_states(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    Pb__LoanStates reply = PB__LOAN_STATES__INIT;
    reply.states = op_alloc(op, (request->n_loans + 1) * sizeof *reply.states);
    Pb__LoanStates__State unused = commits_any_undecided(op_term(op))
                                       ? PB__LOAN_STATES__STATE__PENDING
                                       : PB__LOAN_STATES__STATE__OVER;
    for (size_t i = 0; i < request->n_loans; i++) {
        int in_use = is_in_use(op, request->loans[i]);
        if (in_use < 0)
            return in_use;
        reply.states[reply.n_states++] = in_use ? PB__LOAN_STATES__STATE__IN_USE : unused;
    }
    op_need_disk(op);
    op_reply(op, &reply);
    return 0;
}

/* ---- Tasks ---- */

struct round {
    enum stored_task kind;
    uint64_t from;
    GArray *loans;
    GArray *calls;
    bool again;
};

static int list_loans(struct op *op, const void *argument)
{
    const struct round *round = argument;
    g_array_set_size(round->loans, 0);
    struct records tasks;
    int error = tasks_load(op, round->kind, round->from, &pb__loan__descriptor, PAGE_LOANS, &tasks);
    for (size_t i = 0; i < tasks.count; i++) {
        Pb__Loan loan = *(Pb__Loan *)tasks.at[i].message;
        loan.base = (ProtobufCMessage)PROTOBUF_C_MESSAGE_INIT(&pb__loan__descriptor);
        g_array_append_val(round->loans, loan);
        op_need_disk(op);
    }
    return error;
}

/* Returns whether the task is done, or an error. */
static int take_answer(struct op *op, const struct round *round, const struct loans_call *call,
                       size_t index)
{
    const Pb__Loan *loan = call->body.loans[index];
    if (call->result)
        return false;
    if (round->kind == STORED_CHECK_LOAN) {
        const Pb__LoanStates *answer = call->reply.body;
        if (index >= answer->n_states || answer->states[index] == PB__LOAN_STATES__STATE__PENDING)
            return false;
        int error = answer->states[index] == PB__LOAN_STATES__STATE__OVER ? end_loan(op, loan) : 0;
        return error ? error : true;
    }
    struct key key = key_task(round->kind, 0, loan_hash(loan));
    Pb__Loan *stored;
    int error = op_get_message(op, &key, &pb__loan__descriptor, &stored);
    return error ? (error == -ENOENT ? true : error) : stored->copies == loan->copies;
}

static int take_answers(struct op *op, const void *argument)
{
    struct round *round = (void *)argument;
    for (guint m = 0; m < round->calls->len; m++) {
        const struct loans_call *call = &g_array_index(round->calls, struct loans_call, m);
        for (size_t i = 0; i < call->body.n_loans; i++) {
            int done = take_answer(op, round, call, i);
            if (done < 0)
                return done;
            if (done)
                task_remove(op, round->kind, 0, loan_hash(call->body.loans[i]));
            round->again |= !done;
        }
    }
    return 0;
}

static int run_tasks(struct engine *engine, uint32_t partition, enum stored_task kind,
                     const struct rpc_method *method)
{
    g_autoptr(GArray) loans = g_array_new(FALSE, FALSE, sizeof(Pb__Loan));
    struct round round = {kind, .loans = loans};
    do {
        int error = op_run(engine, partition, list_loans, &round);
        if (error || !loans->len)
            return error ? error : round.again ? TASK_AGAIN : 0;
        round.from = loan_hash(&g_array_index(loans, Pb__Loan, loans->len - 1)) + 1;
        g_autoptr(GArray) calls = call_all(engine, method, loans);
        round.calls = calls;
        error = op_run(engine, partition, take_answers, &round);
        if (error)
            return error;
    } while (loans->len == PAGE_LOANS);
    return round.again ? TASK_AGAIN : 0;
}

static int tell_lenders(void *engine, uint32_t partition)
{
    int raised = run_tasks(engine, partition, STORED_RAISE_COPIES, &method_raise_copies);
    int given_back = run_tasks(engine, partition, STORED_GIVE_BACK, &method_give_back);
    return given_back ? given_back : raised;
}

static int ask_borrowers(void *engine, uint32_t partition)
{
    return run_tasks(engine, partition, STORED_CHECK_LOAN, &method_loan_states);
}

/* ---- Locating ---- */

int locator_find(struct locator *locator, uint64_t id, Pb__Slice **out)
{
    if (!locator->known) {
        locator->known = g_hash_table_new_full(hash_number, g_int64_equal, g_free, message_free);
        locator->wanted = g_array_new(FALSE, FALSE, sizeof(Pb__Loan));
    }
    if (!g_hash_table_lookup_extended(locator->known, &id, NULL, (void **)out)) {
        g_hash_table_insert(locator->known, g_memdup2(&id, sizeof id), NULL);
        Pb__Loan loan = PB__LOAN__INIT;
        loan.slice = id;
        g_array_append_val(locator->wanted, loan);
        return -ENOENT;
    }
    return *out ? 0 : -ENOENT;
}

static int ask_lenders(void *argument)
{
    struct locator *locator = argument;
    g_autoptr(GArray) calls = call_all(locator->engine, &method_locate, locator->wanted);
    int error = 0;
    for (guint c = 0; c < calls->len; c++) {
        const struct loans_call *call = &g_array_index(calls, struct loans_call, c);
        const Pb__SliceRecords *records = call->reply.body;
        for (size_t i = 0; !call->result && i < records->n_slices; i++)
            g_hash_table_insert(locator->known,
                                g_memdup2(&records->slices[i]->id, sizeof(uint64_t)),
                                message_copy(records->slices[i]));
        if (call->result && !call->reply.answered)
            error = call->result;
    }
    g_array_set_size(locator->wanted, 0);
    return error;
}

int locator_ask(struct locator *locator, struct op *op)
{
    return locator->wanted && locator->wanted->len ? op_wait_for(op, ask_lenders, locator) : 0;
}

void locator_clear(struct locator *locator)
{
    g_clear_pointer(&locator->known, g_hash_table_unref);
    g_clear_pointer(&locator->wanted, g_array_unref);
}

void loans_start(struct engine *engine)
{
    step_kind_add(engine, &(struct step_kind){PB__STEP__KIND_LEND, slice_to_lend, apply_lend,
                                              pick_ticket, finish_lend});
    op_serve(engine, &method_borrow, handle_borrow);
    op_serve(engine, &method_raise_copies, handle_raise_copies);
    op_serve(engine, &method_give_back, handle_give_back);
    op_serve(engine, &method_loan_states, handle_loan_states);
    op_serve(engine, &method_locate, handle_locate);
    task_create_stored(engine, STORED_CHECK_LOAN,
                       &(struct task_spec){ask_borrowers, engine, SECONDS(2)});
    task_create_stored(engine, STORED_GIVE_BACK,
                       &(struct task_spec){tell_lenders, engine, SECONDS(1)});
    task_create_stored(engine, STORED_RAISE_COPIES,
                       &(struct task_spec){tell_lenders, engine, SECONDS(1)});
}
