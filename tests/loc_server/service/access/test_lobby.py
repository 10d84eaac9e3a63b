from loc_server.service.access.lobby import Lobby


def test_the_host_that_holds_most_of_the_lobby_loses_its_oldest():
    lobby, evicted = Lobby(3), []
    for key, host in enumerate(["quiet", "greedy", "greedy", "greedy", "new"]):
        lobby.enter(key, host, lambda key=key: evicted.append(key))
    assert evicted == [1, 2]
