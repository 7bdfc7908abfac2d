"""A study with a reused colour and introduced animals, in long form."""

LONG = """period,occasion,type,batch,count
1,1,marked,red,30
1,1,introduced,pink,5000
1,2,marked,blue,21
1,2,recaptured,red,9
1,2,recaptured,pink,140
1,2,lost,pink,140
2,1,marked,red,18
2,1,recaptured,blue,6
"""
