from ferryd.scheduler.queueing.priority_router import MAX_FLOWS, PriorityRouter


def drained(router):
    return "".join(router.pop()[1] for _ in iter(lambda: bool(router), False))


def filled(*pushes, limit=100):
    """Return a router and its drop count. Capitals are data, and small letters are repairs."""
    router = PriorityRouter()
    return router, sum(
        router.push(flow, letter, 1, limit, is_low_priority=letter.islower())
        for flow, letters in pushes
        for letter in letters
    )


def test_data_goes_first_and_in_order_and_then_the_newest_repairs():
    assert drained(filled((1, "AaBbCc"))[0]) == "ABCcba"


def test_flows_take_turns_and_no_repair_goes_while_any_has_data():
    assert drained(filled((1, "Aab"), (2, "XYZx"))[0]) == "AXYZbxa"


def test_each_queue_drops_what_it_would_have_served_last():
    router, dropped = filled((1, "ABCabc"), (2, "X"), limit=2)
    assert (drained(router), dropped) == ("AXBcb", 2)


def test_a_packet_larger_than_the_limit_passes_alone():
    router, dropped = filled((1, "ABab"), limit=0.5)
    assert (drained(router), dropped) == ("Ab", 2)


def test_the_flows_are_limited():
    router, dropped = filled(*((flow, "A") for flow in range(MAX_FLOWS + 3)))
    assert (len(drained(router)), dropped) == (MAX_FLOWS, 3)
