def test_inspect_gives_an_account_or_the_plain_table(command, tmp_path):
    file = tmp_path / "quotes.csv"
    file.write_text("Date,Exp,CP,K,Bid,Offer\n1/3/21,2/6/21,P,95,1,2\n1/3/21,2/6/21,P,90,3,2\n")
    status, _, err = command("inspect", file, "--as", "quotes")
    assert (status, "quotes.dayfirst" in err) == (2, True)

    flags = ("inspect", file, "--as", "quotes", "--set", "dayfirst=true")
    account = command(*flags)[1]
    for text in ("one option a row", "from offer", "2021-03-01 to", "1: the bid is above the ask"):
        assert text in account
    plain = "date,expiry,kind,strike,bid,ask,spot\n2021-03-01,2021-06-02,put,95.0,1.0,2.0,\n"
    assert command(*flags, "--csv") == (0, plain, "")
